"""Early stopping that a resumed run can configure anew."""

from typing import Any

from lightning.pytorch.callbacks import EarlyStopping


class Patience(EarlyStopping):
    """Lightning's own would take `patience` from the checkpoint, whatever the configuration."""

    @property
    def state_key(self) -> str:
        """That of the parent, under which checkpoints of version 1 hold the state."""
        return super().state_key.replace(type(self).__qualname__, EarlyStopping.__qualname__, 1)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({**state_dict, "patience": self.patience})
