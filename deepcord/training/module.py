"""The LightningModule that trains a policy through the unrolled solver."""

import logging
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, Self, cast

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from deepcord.errors import InputError, require_count
from deepcord.policy import Policy
from deepcord.policy.storage import (
    HEADER_KEY,
    RECIPE_KEY,
    check_storable,
    load_policy,
    policy_header,
)
from deepcord.training import checkpoint as stored
from deepcord.training.annealing import Annealing, progress_of_torch_cosine
from deepcord.training.episode import Episode, SolverSettings, Trace, unroll
from deepcord.training.loss import Loss
from deepcord.training.recipe import Headings, Recipe
from deepcord.training.stretch import check_stretch, stretched
from deepcord.training.tally import Tally
from deepcord.training.validation import Course, ValidationSettings, course

_log = logging.getLogger(__name__)
# The weights must settle before the last digits can be gained.
_REJECTION_STRETCH = 2


class UnrolledSolver(Recipe):
    """Minimises `loss` over `rounds` rounds of CORD, steered by `policy`.

    Both steps return {"loss", "trace"}. The learning rate falls along a cosine to `final_rate`
    times its start. `synchronous_rounds` is another horizon for synchronous episodes, which
    converge sooner. `stretch` multiplies the horizons of training and validation, by the name of
    the kind of link.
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
        validation: ValidationSettings | None = None,
        stretch: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        require_count("model.rounds", rounds, 1)
        require_count("model.synchronous_rounds", synchronous_rounds or rounds, 1)
        self.stretch = dict(stretch or {})
        check_stretch("model.stretch", self.stretch)
        check_storable(policy)
        self.policy, self.loss, self.rounds = policy, loss, rounds
        self.solver = solver or SolverSettings()
        policy.levels = self.solver.levels
        self.validation = validation or ValidationSettings()
        self._synchronous_rounds = synchronous_rounds or rounds
        self._optimizer = optimizer(policy.parameters())
        self._annealing = Annealing(self._optimizer, final_rate)
        # In a tuple, so that its weights are neither trained, moved nor stored.
        self._untrained = (deepcopy(policy).cpu().eval(),)
        self._guards: list[RemovableHandle] = []
        self._diverged_in: set[str] = set()
        self._tally = Tally()

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = "cpu",
        hparams_file: None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """The module as it was trained, but for `arguments`. No code of the file's is run."""
        checkpoint = stored.read_checkpoint(checkpoint_path)
        arguments = {**stored.recipe_arguments(checkpoint), **arguments}
        if missing := {"loss", "optimizer"} - arguments.keys():
            raise InputError(
                f"{checkpoint_path} was trained with your own {min(missing)}. "
                f"Pass it as {min(missing)}=."
            )
        policy = load_policy(checkpoint_path).train()
        for name, value in arguments.pop("policy_options", {}).items():
            setattr(policy, name, value)
        module = cls(**{"policy": policy, **arguments})
        module.resume(checkpoint)
        return module.to(map_location or "cpu")

    @property
    def headings(self) -> Headings:
        stretch = ", times model.stretch" if self.stretch else ""
        title = f"Validation gap after {self.validation.rounds} rounds{stretch}"
        return Headings(title, "links", "fixed schedule", "policy")

    def resume(self, checkpoint: dict[str, Any]) -> None:
        """Take a checkpoint's weights and progress. Lightning restores the optimiser in `fit`."""
        self.load_state_dict(checkpoint["state_dict"])
        self.steps = checkpoint["global_step"]
        run = checkpoint.get(stored.RUN_KEY, {})
        self.ledger.inherit(run.get("ledger"))
        if "untrained" in run:
            self._untrained[0].load_state_dict(run["untrained"])
        self._resume_annealing(checkpoint)

    def host_policy(self, weights: dict[str, Tensor] | None = None) -> Policy:
        """A copy as users would load it, with these weights or else the present ones."""
        policy = deepcopy(self._untrained[0])
        policy.load_state_dict(weights or self.policy.state_dict())
        return policy

    def kept(self) -> Policy:
        """A copy with the best weights, or with the present ones if none were chosen."""
        return self.host_policy(self.ledger.best_weights)

    def forward(self, episode: Episode) -> Trace:
        rounds = self._synchronous_rounds if episode.lockstep else self.rounds
        rounds = self._horizon(rounds, episode)
        return unroll(self.policy, episode, rounds, self.solver)

    def training_step(self, episode: Episode, index: int) -> dict[str, Any]:
        trace = self(episode)
        losses, metrics = self._score(trace)
        if self.solver.safeguard:
            for name, acted in {"confined": trace.confined, "refused": trace.refused}.items():
                metrics[f"safeguard_{name}"] = acted.to(losses).mean().expand_as(losses)
        means = dict(zip(metrics, torch.stack([*metrics.values()]).mean(1).tolist(), strict=True))
        self.log(
            "train/loss",
            metrics["loss"].mean(),
            prog_bar=True,
            logger=False,
            batch_size=len(losses),
        )
        means[_loss_name(episode)] = means["loss"]
        self._send({f"train/{name}": value for name, value in self._telling(means).items()})
        # Every rank must go backward through its rollout, finite or not, or the others would hang.
        # And DDP expects a gradient for every weight, also those of the regime that is not in play.
        idle = 0 * sum(weight.sum() for weight in self.parameters())
        return {"loss": losses.where(losses.isfinite(), 0).mean() + idle, "trace": trace}

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        done, slopes = self.trainer.global_step, (x.grad for x in self.parameters())
        self._send({"train/gradient_norm": get_total_norm([x for x in slopes if x is not None])})
        if not self._annealing.is_constant:
            rate = self._annealing.prepare_step(self.trainer.estimated_stepping_batches - done)
            self._send({"train/learning_rate": rate})
        self.steps = done + 1

    def validation_step(self, episode: Episode, index: int) -> dict[str, Any]:
        trace = self(episode)
        losses, metrics = self._score(trace)
        metrics[_loss_name(episode)] = metrics["loss"]
        solved = self._solve(self.policy, episode)
        metrics[f"bytes_{episode.regime}"] = torch.from_numpy(solved.bytes_sent)
        courses = {"policy": solved}
        if not self.ledger.fixed:
            pairs = zip(self.policy.parameters(), self._untrained[0].parameters(), strict=True)
            same = all(torch.equal(now.to(then), then) for now, then in pairs)
            untrained = deepcopy(self._untrained[0]).to(self.device)
            courses["untrained"] = solved if same else self._solve(untrained, episode)
            courses["fixed"] = self._solve(None, episode)
        gaps = {name: each.gaps[:, -1] for name, each in courses.items()}
        self._tally.add(episode.regime, self._from_all_ranks(metrics), self._from_all_ranks(gaps))
        return {"loss": losses.mean(), "trace": trace}

    def on_validation_epoch_end(self) -> None:
        tally, self._tally = self._tally, Tally()
        if self.trainer.sanity_checking or not tally:
            return
        if not self.ledger.fixed:
            self.ledger.untrained, self.ledger.fixed = map(tally.standings, ("untrained", "fixed"))
        finite = all(weight.isfinite().all() for weight in self.parameters())
        validation = tally.validation(self.steps, finite, self.ledger)
        self.ledger.enter(validation, self.policy)
        self.log_dict(self._telling(validation.metrics, "val/"), sync_dist=True)

    def on_fit_start(self) -> None:
        trainer = self.trainer
        if not self._annealing.is_constant and (trainer.max_epochs, trainer.max_steps) == (-1, -1):
            _log.warning(
                "Training has no known end, so the learning rate stays constant. For "
                "model.final_rate to apply, give trainer.max_epochs or +trainer.max_steps."
            )
            self._annealing.final_rate = 1
        # These run before DDP averages, so one rank's lost rollout cannot reach the weights.
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        self._guards = [weight.register_hook(_zero_unless_finite) for weight in weights]

    def on_fit_end(self) -> None:
        while self._guards:
            self._guards.pop().remove()

    def configure_optimizers(self) -> Optimizer:
        return self._optimizer

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = policy_header(self.policy)
        checkpoint[RECIPE_KEY] = stored.describe_recipe(
            *(self.policy, self.loss, self._optimizer, self.solver, self.validation),
            rounds=self.rounds,
            synchronous_rounds=self._synchronous_rounds,
            final_rate=self._annealing.final_rate,
            stretch=self.stretch,
        )
        checkpoint[stored.RUN_KEY] = {
            "progress": self._annealing.progress,
            "ledger": self.ledger.state_dict(),
            "untrained": self._untrained[0].state_dict(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._resume_annealing(checkpoint)
        stored.prefer_configured_optimizer(checkpoint, self._optimizer)

    def _resume_annealing(self, checkpoint: dict[str, Any]) -> None:
        if stored.RUN_KEY in checkpoint:
            self._annealing.progress = checkpoint[stored.RUN_KEY]["progress"]
        else:
            self._annealing.progress = progress_of_torch_cosine(checkpoint.get("lr_schedulers", []))

    def _score(self, trace: Trace) -> tuple[Tensor, dict[str, Tensor]]:
        """The [teams] losses, and [teams] metrics by name. A diverged problem scores infinity."""
        terms = self.loss(trace)
        losses = torch.stack(list(terms.values())).sum(0)
        diverged = ~losses.isfinite()
        metrics = {**terms, "loss": losses.masked_fill(diverged, torch.inf), "diverged": diverged}
        return losses, {name: values.detach().to(losses) for name, values in metrics.items()}

    def _solve(self, policy: Policy | None, episode: Episode) -> Course:
        solver = self.validation.solver(policy, episode, self.solver)
        return course(solver, episode, self._horizon(self.validation.rounds, episode))

    def _horizon(self, rounds: int, episode: Episode) -> int:
        rounds *= 1 if episode.spoiled is None else _REJECTION_STRETCH
        return stretched(rounds, self.stretch, episode.regime)

    def _from_all_ranks(self, values: Mapping[str, Any]) -> dict[str, list[float]]:
        rows = torch.stack([torch.as_tensor(row, device=self.device) for row in values.values()])
        gathered = cast(Tensor, self.all_gather(rows)).reshape(-1, *rows.shape)
        return dict(zip(values, gathered.transpose(0, 1).flatten(1).tolist(), strict=True))

    def _telling(self, metrics: dict[str, float], prefix: str = "") -> dict[str, float]:
        """Without the share that diverged, for as long as that would be a panel of zeros."""
        # By key, since one rank alone may diverge in training, and all must log the same "val/".
        key = f"{prefix}diverged"
        if metrics[key] > 0:
            self._diverged_in.add(key)
        return {k: v for k, v in metrics.items() if k != key or key in self._diverged_in}

    def _send(self, metrics: Mapping[str, float | Tensor]) -> None:
        """`log` would repeat a value on every later step that does not replace it."""
        period = cast(Any, self.trainer).log_every_n_steps
        if period and (self.global_step + 1) % period == 0:
            for logger in self.loggers:
                logger.log_metrics({key: float(x) for key, x in metrics.items()}, self.global_step)


def _loss_name(episode: Episode) -> str:
    return "loss_synchronous" if episode.lockstep else "loss_lossy"


def _zero_unless_finite(gradient: Tensor) -> Tensor:
    return gradient.where(gradient.isfinite().all(), 0)
