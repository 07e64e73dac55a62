"""How likely a graph's residuals are under other deviations than the stated ones.

The likelihood is the restricted one (REML): the poses are integrated out, so a measurement counts
only as far as others check it. That share is its redundancy.
"""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import exprel
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs import Factors, full
from deepcord.costs.assembly import assemble
from deepcord.costs.information import covariances_of, rescaled
from deepcord.costs.kinds.base import turning_axes
from deepcord.graph.gauge import Mask, with_gauge
from deepcord.linalg import REGULARIZATION, BlockMatrix, BlockPattern, factorize
from deepcord.linalg.selected_inverse import selected_inverse

Array = NDArray[np.float64]

_LEAST_SUM = 1e-12
_CALL_SECONDS, _SECONDS_AN_ENTRY = 4e-3, 2e-7


class Likelihood:
    """Of m `factors`, linearised at `nodes`, which need not be their minimum.

    Args:
        held: [n] nodes that never move. The first of each part that has none is held too.
        places: [m, 2] each factor's robot and class, within `shape`.

    Attributes:
        usable, factors: [m] which factors count, and those.
        shape: (robots, classes, dof), that of the logarithms of the variances over the stated ones.
        counts: of that shape, how many factors measure each axis.
        stated: the same, the sums of their stated variances.
        turning: the same, the axes of whole poses that are no lengths.
        seconds: about how long one core takes for an `Adjustment` and its derivatives.
    """

    def __init__(
        self, factors: Factors, nodes: Tensor, held: Mask, places: Tensor, shape: tuple[int, int]
    ) -> None:
        # An error with no logarithm is an outlier's, which says nothing of the noise.
        errors = full.residuals(nodes, factors)
        self.usable = finite = errors.isfinite().all(1)
        self.factors = factors = factors.select(finite)
        self.places, self.errors = places[finite], errors[finite]
        assert factors.information is not None
        self.shape, self.information = (*shape, factors.group.dof), factors.information
        self.jacobians = full.jacobians(nodes, factors)
        self.pattern = BlockPattern.holding(with_gauge(held, factors.edges), factors.edges)
        self.seconds = _CALL_SECONDS + _SECONDS_AN_ENTRY * self.information.numel()
        self.covariances = covariances_of(self.information)
        self.counts = self.summed((self.information * self.covariances).sum(2))
        self.stated = self.summed(self.covariances.diagonal(dim1=1, dim2=2))
        self.turning = (
            self.summed(factors.of_kind()[:, None] * turning_axes(factors.group) * 1.0) > 0
        )

    def summed(self, values: Tensor) -> Array:
        """[m, ...] -> [robots, classes, ...]."""
        robots, classes, _ = self.shape
        sums = values.new_zeros(robots * classes, *values.shape[1:])
        sums.index_add_(0, self.places[:, 0] * classes + self.places[:, 1], values)
        return sums.unflatten(0, (robots, classes)).numpy()

    def at(self, log_variances: Array) -> "Adjustment":
        return Adjustment(self, log_variances)


class Adjustment:
    """The linear least squares under these log variances. Its arrays have their shape.

    Attributes:
        deviance: minus twice the logarithm of the likelihood, up to a constant.
        twists: [n, dof] the steps to its minimum.
    """

    def __init__(self, likelihood: Likelihood, log_variances: Array) -> None:
        self.likelihood, self.log_variances = likelihood, log_variances
        by_factor = torch.from_numpy(log_variances[*likelihood.places.numpy().T])
        self._information = rescaled(likelihood.information, by_factor)
        self._covariances = rescaled(likelihood.covariances, -by_factor)
        terms = full.terms_of(likelihood.errors, *likelihood.jacobians, self._information)
        blocks = assemble(terms, likelihood.pattern).blocks
        self._factor = factorize(BlockMatrix(likelihood.pattern, blocks).damp_(REGULARIZATION))
        errors, twists = self._solved(likelihood.errors[..., None])
        self._errors, self.twists = errors[..., 0], twists[..., 0]
        self._forces = (self._information * self._errors[:, None]).sum(2)
        volumes = (likelihood.counts * log_variances).sum() + self._factor.log_determinant
        self.deviance = float(volumes + (self._errors * self._forces).sum())

    @cached_property
    def squares(self) -> Array:
        """The sums of the squared whitened residuals, each given the factor's other axes."""
        return self._whitened(self._forces.square())

    @cached_property
    def redundancy(self) -> Array:
        """What `squares` are expected to be, if the deviations are right."""
        information = self._information
        explained = (information @ self._fitted * information).sum(2)
        return self._whitened(information.diagonal(dim1=1, dim2=2) - explained)

    @property
    def by_factor(self) -> tuple[Tensor, Tensor, Tensor]:
        """[m] each factor's cost, its redundancy, and how many axes it measures."""
        fitted, ranks = (
            (self._information * each).sum((1, 2)) for each in (self._fitted, self._covariances)
        )
        return (self._errors * self._forces).sum(1), ranks - fitted, ranks

    @property
    def slope(self) -> Array:
        """Of the `deviance`. Without correlations it is `redundancy` less `squares`."""
        explained = (self._information * self._fitted).sum(2) + self._errors * self._forces
        return self.likelihood.counts - self.likelihood.summed(explained)

    @cached_property
    def curvature(self) -> Array:
        """[robots, k, k] of the `deviance`, over a robot's k = classes x dof log variances.

        It is the average information, and needs only k solves since all robots move as one in
        them. It is scaled so that one variance by itself would be found in one Newton step.
        """
        likelihood, (robots, classes, dof) = self.likelihood, self.likelihood.shape
        # Column a is how the errors would grow with the variance of axis a.
        growth = (torch.diag_embed(self._errors) + self._covariances * self._forces[:, None]) / 2
        sums = np.zeros((robots, classes, dof, classes, dof))
        for index in likelihood.places[:, 1].unique().tolist():
            members = (likelihood.places[:, 1] == index)[:, None, None]
            left = self._information @ self._solved(growth * members)[0]
            sums[..., index, :] = likelihood.summed(growth.mT @ left)
        scales = np.sqrt(exprel(np.log(self.redundancy / self.squares))).reshape(robots, -1)
        matrices = sums.reshape(robots, classes * dof, -1) * scales[:, None] * scales[..., None]
        values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
        return np.asarray(vectors * np.abs(values)[:, None] @ vectors.mT)

    @cached_property
    def _fitted(self) -> Tensor:
        """[m, dof, dof] J H^-1 J^T, the covariance of what the poses predict of each factor."""
        pattern = self.likelihood.pattern
        # Index -1, of a held node, finds the block of zeros.
        inverse = pad(selected_inverse(self._factor), (0, 0, 0, 0, 0, 1))
        (along_u, along_v), (u, v) = self.likelihood.jacobians, pattern.rows.T
        across = inverse[pattern.slots]
        across = across.where((u > v)[:, None, None], across.mT)
        fitted = (along_u @ inverse[u] + along_v @ across.mT) @ along_u.mT
        return fitted + (along_u @ across + along_v @ inverse[v]) @ along_v.mT

    def _whitened(self, values: Tensor) -> Array:
        precisions = self._information.diagonal(dim1=1, dim2=2)
        sums = self.likelihood.summed((values / precisions).where(precisions > 0, 0.0))
        return sums.clip(min=_LEAST_SUM)

    def _solved(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """What the best steps leave of [m, dof, k] errors, and those [n, dof, k] steps."""
        likelihood, forces = self.likelihood, self._information @ errors
        size = likelihood.pattern.size
        rows = likelihood.pattern.rows % (size + 1)
        ends = list(zip(likelihood.jacobians, rows.T, strict=True))
        gradient = errors.new_zeros(size + 1, *errors.shape[1:])
        for along, row in ends:
            gradient.index_add_(0, row, along.mT @ forces)
        twists = pad(self._factor.solve(gradient[:-1]), (0, 0, 0, 0, 0, 1))
        return errors - sum(along @ twists[row] for along, row in ends), -twists[:-1]
