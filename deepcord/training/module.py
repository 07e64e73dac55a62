"""The LightningModule that trains a policy through the unrolled solver."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils.hooks import RemovableHandle

from deepcord.errors import InputError
from deepcord.policy import Policy
from deepcord.policy.storage import HEADER_KEY, policy_header
from deepcord.training.episode import Episode, SolverSettings, Trace, unroll
from deepcord.training.loss import Loss


class UnrolledSolver(LightningModule):
    """Minimises `loss` over `rounds` rounds of CORD, steered by `policy`.

    Both steps return {"loss", "trace"}, so that callbacks can draw the schedules. The learning
    rate falls along a cosine to `final_rate` times its start. `synchronous_rounds` is another
    horizon for synchronous episodes, which converge sooner.
    """

    def __init__(
        self,
        policy: Policy,
        loss: Loss,
        optimizer: Callable[[Iterable[Tensor]], Optimizer],
        rounds: int,
        solver: SolverSettings | None = None,
        final_rate: float = 1.0,
        synchronous_rounds: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(rounds, int) or rounds < 1:
            raise InputError(f"model.rounds must be a positive integer, not {rounds!r}.")
        self.policy, self.loss, self.rounds = policy, loss, rounds
        self.solver, self._final_rate = solver or SolverSettings(), final_rate
        self._synchronous_rounds = synchronous_rounds or rounds
        self._optimizer = optimizer(policy.parameters())
        self._guards: list[RemovableHandle] = []

    def forward(self, episode: Episode) -> Trace:
        rounds = self._synchronous_rounds if episode.lockstep else self.rounds
        return unroll(self.policy, episode, rounds, self.solver)

    def training_step(self, episode: Episode, index: int) -> dict[str, Any]:
        trace = self(episode)
        losses = self._score(trace, episode, "train")
        # Every rank must go backward through its rollout, finite or not, or the others would hang.
        # And DDP expects a gradient for every weight, also those of the regime that is not in play.
        idle = 0 * sum(weight.sum() for weight in self.parameters())
        return {"loss": losses.where(losses.isfinite(), 0).mean() + idle, "trace": trace}

    def validation_step(self, episode: Episode, index: int) -> dict[str, Any]:
        trace = self(episode)
        return {"loss": self._score(trace, episode, "val").mean(), "trace": trace}

    def _score(self, trace: Trace, episode: Episode, stage: str) -> Tensor:
        """Log the terms and return the [teams] losses. A diverged problem scores infinity."""
        terms = self.loss(trace)
        losses = torch.stack(list(terms.values())).sum(0)
        diverged = ~losses.isfinite()
        metrics = {**terms, "loss": losses.masked_fill(diverged, torch.inf), "diverged": diverged}
        metrics["loss_synchronous" if episode.lockstep else "loss_lossy"] = metrics["loss"]
        for name, values in metrics.items():
            self.log(
                f"{stage}/{name}",
                values.detach().float().mean(),
                prog_bar=name == "loss",
                batch_size=len(losses),
                sync_dist=stage == "val",
            )
        return losses

    def on_fit_start(self) -> None:
        # These run before DDP averages, so one rank's lost rollout cannot reach the weights.
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        self._guards = [weight.register_hook(_zero_unless_finite) for weight in weights]

    def on_fit_end(self) -> None:
        while self._guards:
            self._guards.pop().remove()

    def configure_optimizers(self) -> Any:
        if self._final_rate == 1:
            return self._optimizer
        least = self._final_rate * self._optimizer.defaults["lr"]
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = CosineAnnealingLR(self._optimizer, steps, least)
        return [self._optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = policy_header(self.policy)


def _zero_unless_finite(gradient: Tensor) -> Tensor:
    return gradient.where(gradient.isfinite().all(), 0)
