"""`experiment=noise_model`, from training through the layer to `--noise`."""

import pytest
from recipes import HARMLESS, configure

import deepcord
from deepcord.training.ledger import Verdict
from deepcord.training.run import train
from deepcord.training.summary import closing_lines, gap_table

pytestmark = HARMLESS

BRIEF = (
    "experiment=noise_model ~logger data.groups=[SE2] data.poses=[120,120] data.batch_size=8 "
    "data.noises=[heavy_tailed] data.validation_batches=3 data.batches_per_epoch=10 "
    "model.optimizer.lr=1e-2"
)


def test_it_learns_and_resumes_and_solve_takes_its_file(tmp_path):
    first = train(configure(tmp_path / "a", *BRIEF.split(), "trainer.max_epochs=1"))
    assert first.loss_before == pytest.approx(0, abs=1e-3)
    again = "trainer.max_epochs=2", f"resume={first.checkpoint}"
    outcome = train(configure(tmp_path / "b", *BRIEF.split(), *again))
    assert outcome.verdict is Verdict.IMPROVED and outcome.loss_after < -0.01
    assert outcome.ledger.last.steps == 20
    assert gap_table(outcome).rows[0][:2] == ["heavy_tailed", "24"]
    (path,) = outcome.policies
    assert f"network: {path}" in closing_lines(outcome, None)
    graph = deepcord.generate(group="SE2", poses=100, robots=2, anisotropy=2)
    plain, weighed = (deepcord.solve(graph, noise=each).graph for each in ("estimate", path))
    assert (weighed.factors.weights / plain.factors.weights).log().std() > 0.02


@pytest.mark.parametrize(
    ("override", "words"), [("weights=adaptive_2", "trains none"), ("data.noises=[pink]", "mixed")]
)
def test_unusable_settings_are_refused(override, words, tmp_path):
    with pytest.raises(deepcord.InputError, match=words):
        train(configure(tmp_path, *BRIEF.split(), override))
