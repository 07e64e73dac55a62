"""From `NavSatFix` to metres east, north and up of a datum, as REP 105's map frame has them."""

from typing import Any

import numpy as np

from deepcord.errors import InputError
from deepcord.graph.checks import Array

_UNKNOWN_COVARIANCE = 0
# In metres, of a receiver that does not say how good it is.
_PLAIN_DEVIATIONS = 5.0, 5.0, 10.0


class Datum:
    """The latitude and longitude in degrees, and the height over WGS 84 in metres, of the origin.

    Without an `origin` it takes the first fix, if it `may_choose`. Robots that each did so would
    disagree.
    """

    def __init__(self, origin: tuple[float, ...] | None = None, may_choose: bool = False) -> None:
        if origin is not None and not (len(origin) == 3 and _is_on_earth(*origin)):
            raise InputError("a datum is a latitude and a longitude in degrees, and a height.")
        self.origin, self._may_choose = origin, may_choose

    def measured(self, fix: Any, dimensions: int) -> tuple[Array, Array]:
        """The position and its information. A fix with no altitude says nothing of the height."""
        if fix.status.status < 0:
            raise InputError("the receiver has no fix.")
        has_height = bool(np.isfinite(fix.altitude))
        place = (
            float(fix.latitude),
            float(fix.longitude),
            float(fix.altitude) if has_height else 0.0,
        )
        if not _is_on_earth(*place):
            raise InputError("the latitude or the longitude is NaN or out of range.")
        if self.origin is None and not self._may_choose:
            raise InputError(
                "GPS needs a datum that the whole team shares. Start every robot with the same "
                "one, such as --datum={:.4f},{:.4f},{:.0f}.".format(*place)
            )
        self.origin = origin = self.origin or place
        height = place[2] if has_height else origin[2]
        position = np.array(_import_pymap3d().geodetic2enu(*place[:2], height, *origin))
        size = dimensions if has_height else 2
        covariance = np.reshape(fix.position_covariance, (3, 3))[:size, :size]
        known = fix.position_covariance_type != _UNKNOWN_COVARIANCE
        if not (known and np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0):
            covariance = np.diag(np.square(_PLAIN_DEVIATIONS[:size]))
        return position[:dimensions], np.pad(np.linalg.inv(covariance), (0, dimensions - size))


def _is_on_earth(latitude: float, longitude: float, height: float) -> bool:
    return abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height) < 1e6


def _import_pymap3d() -> Any:
    try:
        import pymap3d
    except ImportError:
        raise InputError("GPS needs pymap3d. In a clone, run: pip install '.[ros]'") from None
    return pymap3d
