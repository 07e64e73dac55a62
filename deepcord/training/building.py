"""Objects from their Hydra nodes, with errors that a user can act on."""

from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig

from deepcord.errors import InputError


def build(node: DictConfig, **arguments: Any) -> Any:
    try:
        return instantiate(node, _convert_="all", _partial_=True)(**arguments)
    except (InstantiationException, TypeError, ValueError) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else error
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(f"cannot build {node.get('_target_')}: {cause or error}") from error
