"""To and from GTSAM's graphs. GTSAM is imported only when one of these is called."""

from deepcord.interop.gtsam_in import from_gtsam
from deepcord.interop.gtsam_out import to_gtsam

__all__ = ["from_gtsam", "to_gtsam"]
