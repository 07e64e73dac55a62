"""An accelerator that is not there: it computes on the CPU, but keeps CUDA's rules and counts.

It refuses operations that mix devices, and NumPy views of its tensors. A sync is whatever makes the
host wait on CUDA: a read, a result whose size depends on the data, or a blocking upload.

Importing this module registers the device for the whole process, so tests run it as a script:

    python tests/training/stand_in.py "experiment=gps_se3 data.batch_size=1" "OTHER OVERRIDES"
"""

import json
import sys
from collections import Counter
from contextlib import nullcontext
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import torch
from hydra import compose, initialize_config_module
from lightning import Callback
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from torch.utils.checkpoint import set_checkpoint_early_stop

from deepcord.policy import gps_network
from deepcord.training.run import train

_setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16]
# Moving a module must keep its parameters' identity, as it does for CUDA.
torch.__future__.set_swap_module_params_on_conversion(True)
torch.autograd.set_multithreading_enabled(False)

DEVICE = torch.device("standin", 0)
COUNTS = Counter()
aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
WAITING = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = Tensor._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, specification):
        return format(self.detach().cpu(), specification)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a stand-in tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def dispatch(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    reads_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
    target = kwargs.get("device")
    stays = reads_device if target is None else torch.device(target).type == DEVICE.type
    if not (reads_device or stays or func.overloadpacket is aten.to):
        return func(*args, **kwargs)
    # Inference mode hands over composite operations, such as `to`, in one piece.
    if func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
        with Factories():
            return func._op_dk(torch.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
    COUNTS["operations"] += 1
    COUNTS["syncs"] += waits(func, args, kwargs, tensors, stays)
    plain_args, plain_kwargs = tree_map_only(OnDevice, lambda t: t.held, (args, kwargs))
    result = func(*plain_args, **plain_kwargs | ({} if target is None else {"device": "cpu"}))
    if not stays or (func is aten.copy_.default and not isinstance(args[0], OnDevice)):
        return result
    return return_and_correct_aliasing(func, args, kwargs, tree_map_only(Tensor, OnDevice, result))


def waits(func, args, kwargs, tensors, stays):
    """Whether the host would wait for this operation. Raises if it mixes devices."""
    hosted = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
    if func is aten._to_copy.default:
        return not stays or (bool(hosted) and not kwargs.get("non_blocking"))
    if func is aten.copy_.default:
        return bool(hosted) and not (args[2:] == (True,) and isinstance(args[0], OnDevice))
    if func.overloadpacket in INDEXING and isinstance(args[0], OnDevice):
        indices = [index for index in args[1] if index is not None]
        refuse_mixing(func, [tensor for tensor in hosted if all(tensor is not i for i in indices)])
        return any(i.dtype == torch.bool or not isinstance(i, OnDevice) for i in indices)
    refuse_mixing(func, hosted)
    return bool(WAITING & set(func.tags)) or func is aten._linalg_check_errors.default


def refuse_mixing(func, hosted):
    if any(tensor.ndim for tensor in hosted):
        raise RuntimeError(f"{func} expected all tensors to be on the same device.")


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Uploads(TorchFunctionMode):
    """Torch builds tensors from Python data below the dispatcher, so those are redirected here."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is Tensor.new_tensor and isinstance(args[0], OnDevice):
            kwargs = {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            func, args = torch.tensor, args[1:]
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], OnDevice):
            device = kwargs.pop("device", None) or "cpu"
            return func(*args, **kwargs).to(device)
        if func in (Tensor.__getitem__, Tensor.__setitem__) and isinstance(args[0], OnDevice):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = [torch.tensor(i) if isinstance(i, list | np.ndarray) else i for i in index]
            values = [torch.as_tensor(value, dtype=args[0].dtype) for value in args[2:]]
            args = args[0], tuple(index), *values
        return func(*args, **kwargs)


# The backward pass leaves such modes, and computes the network's layers again.
gps_network.checkpoint = partial(
    gps_network.checkpoint, context_fn=lambda: (nullcontext(), Uploads())
)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class PerRound(Callback):
    """The counts of the dearest training step, from its set-up to the optimiser's update."""

    def __init__(self):
        self.most = Counter()

    def on_train_batch_start(self, trainer, module, episode, index):
        assert all(isinstance(weight, OnDevice) for weight in module.parameters())
        COUNTS.clear()

    def on_train_batch_end(self, trainer, module, outputs, episode, index):
        rounds = len(outputs["trace"].costs) - 1 if "trace" in outputs else 1
        self.most |= Counter({name: count / rounds for name, count in COUNTS.items()})


def measure(overrides):
    """Train by these overrides on the stand-in, and return the counts a round and the loss."""
    counter = PerRound()
    # Recomputation stops early by an exception, which a device written in Python cannot unwind.
    with TemporaryDirectory() as folder, Uploads(), Factories(), set_checkpoint_early_stop(False):
        with initialize_config_module("deepcord.configs", version_base="1.3"):
            paths = f"paths.run={folder}", f"paths.outputs={folder}"
            cfg = compose("train", [*paths, "~logger", "~callbacks.progress", *overrides])
        cfg._set_flag(["allow_objects", "struct"], [True, False])
        cfg.trainer.accelerator = "auto"
        cfg.trainer.strategy = SingleDeviceStrategy(DEVICE, Accelerator())
        cfg.trainer.enable_progress_bar = False
        # A tensor subclass cannot be viewed in inference mode.
        cfg.trainer.inference_mode = False
        cfg.callbacks.counter = {"_target_": lambda: counter}
        outcome = train(cfg)
    return {**counter.most, "loss": outcome.loss_after}


if __name__ == "__main__":
    for recipe in sys.argv[1:]:
        print(json.dumps({"overrides": recipe, **measure(recipe.split())}), flush=True)
