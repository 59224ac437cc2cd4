"""An imitated GPU, on which whole fits run, and which counts what would slow a real one."""

import importlib
import sys
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_hsde import fit
from torch_hsde.data import Recording
from torch_hsde.data.names import numbered
from torch_hsde.inference.backends import selection
from torch_hsde.inference.batch import make_batch
from torch_hsde.inference.chain.states import Chain

CUDA = torch.device("cuda", 0)
# On CUDA these read a value, the size of their result or an error code back from the device.
WAITING = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2", "unique_dim", "bincount"}
WAITING |= {"unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"}
WAITING |= {"_linalg_eigvals", "linalg_eigvals", "linalg_lstsq", "cholesky_solve", "cholesky_inverse"}
# And these add with atomics, in an order that varies. Only sums of whole numbers are the same in any order.
UNORDERED = {"index_add", "scatter_add", "scatter_reduce", "index_reduce", "put"}


def tensors_in(values):
    """Those among `values` and in their lists and tuples. `tree_leaves` would take most of an imitated fit's time."""
    tensors = []
    for value in values:
        if isinstance(value, torch.Tensor):
            tensors.append(value)
        elif isinstance(value, (list, tuple)):
            tensors += tensors_in(value)
    return tensors


def is_marked(tensor):
    return not tensor.is_sparse and hasattr(tensor.untyped_storage(), "on_gpu")


def mark(values):
    for tensor in tensors_in([values]):
        tensor.untyped_storage().on_gpu = True
    return values


class ImitatedCuda(TorchFunctionMode):
    """Computes on the CPU, but marks the storages that would be on the GPU, and refuses to mix the two kinds.

    Unlike fake tensors these have values, so whole fits run. Backward passes go unchecked.
    """

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        tensors = tensors_in((*args, *kwargs.values()))
        marked = list(map(is_marked, tensors))
        if name == "__get__" and marked[0]:
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        if name in ("numpy", "__array__") and marked[0] and not kwargs.get("force"):
            raise TypeError("can't convert a cuda:0 tensor to numpy")
        if name in ("_parse_to", "device", "backward", "__deepcopy__"):
            result = self.call(function, args, kwargs, tensors, any(marked))
            if name == "_parse_to" and any(marked):  # as in `module.to(cuda_tensor)`
                return (CUDA, *result[1:])
            return mark(result) if name == "__deepcopy__" and marked[0] else result
        named = [part for part in args[1:] if name == "to" and isinstance(part, str | torch.device)]
        place = {"cpu": "cpu", "cuda": "cuda"}.get(name, named[0] if named else kwargs.get("device"))
        if place is not None:
            to_gpu = torch.device(place).type == "cuda"
            args = ["cpu" if named and argument is named[0] else argument for argument in args]
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
            function = torch.Tensor.cpu if name == "cuda" else function
        elif name in ("to", "type_as"):
            to_gpu = marked[-1]
        elif name in ("copy_", "__getitem__", "expand_as", "view_as") and (marked[0] or name != "__getitem__"):
            to_gpu = marked[0]
        else:
            to_gpu = any(marked)
            strays = [part for part, there in zip(tensors, marked, strict=True) if part.dim() and not there]
            if name == "stack" or (name.endswith("_") and not name.endswith("__") and not any(marked[:1])):
                strays = not all(marked)  # elsewhere a scalar may stay on the host
            if to_gpu and strays and name not in ("__set__", "_has_compatible_shallow_copy_type", "grad"):
                raise RuntimeError(f"{name} expected all tensors to be on the same device")
        result = self.call(function, args, kwargs, tensors, to_gpu)
        if name in ("to", "cpu", "cuda", "type_as", "as_tensor") and marked and marked[0] != to_gpu:
            result = result.clone()
        return mark(result) if to_gpu else result

    def call(self, function, args, kwargs, tensors, on_gpu):
        return function(*args, **kwargs)


class CountingCuda(ImitatedCuda):
    """Also counts. A wait is whatever makes the host stand still until the device has done all that it was given.

    Attributes:
        operations: those on the device, without views.
        waits: by the line of the library that asked for them.
        unordered: likewise, the sums of floats whose order would vary. `reset` keeps these.
    """

    def __init__(self):
        super().__init__()
        self.unordered = Counter()
        self.reset()

    def reset(self):
        self.operations, self.waits = 0, Counter()

    def wait(self, *_):
        self.waits[_library_line()] += 1

    def call(self, function, args, kwargs, tensors, on_gpu):
        if _copies_and_waits(function.__name__, args, kwargs, tensors, on_gpu):
            self.wait()
        if not on_gpu or function.__name__ in ("__get__", "one_hot"):  # only the CPU's `one_hot` reads its values
            return function(*args, **kwargs)
        with _Operators(self):
            return function(*args, **kwargs)


def _copies_and_waits(name, args, kwargs, tensors, on_gpu):
    """Whether a call copies between host and device, and is not asked to leave that in the device's queue."""
    if name in ("tolist", "numpy"):
        return on_gpu
    if name in ("tensor", "new_tensor", "as_tensor") and not isinstance(args[-1], torch.Tensor):
        return on_gpu
    if name in ("to", "cpu", "cuda", "type_as", "as_tensor", "copy_") and tensors:
        source = tensors[-1 if name == "copy_" else 0]
        return is_marked(source) != on_gpu and not (kwargs.get("non_blocking") or args[-1] is True)
    if name in ("__getitem__", "__setitem__") and on_gpu:
        keys = args[1] if isinstance(args[1], tuple) else [args[1]]
        gathers = [key for key in keys if isinstance(key, list) or (isinstance(key, torch.Tensor) and key.dim())]
        from_host = any(isinstance(key, list) or not is_marked(key) for key in gathers)
        return from_host or bool(gathers and name == "__setitem__" and not isinstance(args[2], torch.Tensor))
    return False


class _Operators(TorchDispatchMode):
    """Sees what one function on the device comes down to, backward passes too."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, kwargs = operator.overloadpacket.__name__.rstrip("_"), kwargs or {}
        self.counts.operations += not operator.is_view
        if name in ("index", "index_put", "_index_put_impl"):
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            waits = name in WAITING or (name == "repeat_interleave" and kwargs.get("output_size") is None)
        if waits:
            self.counts.wait()
        by_cudnn = name == "convolution_backward" and not torch.backends.cudnn.deterministic
        if by_cudnn or (name in UNORDERED and args[0].is_floating_point()):
            self.counts.unordered[_library_line()] += 1
        return operator(*args, **kwargs)


def _library_line():
    frame = sys._getframe()
    while frame and not frame.f_globals["__name__"].startswith(("torch_hsde", "lightning_modules")):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "outside the library"


@contextmanager
def counting():
    """Yields a `CountingCuda`, with the triton backend as the default there.

    Its tensor code runs and counts, and each of its kernels is one operation. The values are the numba backend's.
    """
    device = CountingCuda()
    triton, numba = (importlib.import_module(f"torch_hsde.inference.backends.{name}") for name in ("triton", "numba"))

    def launch(*_, **__):
        device.operations += 1

    def standing_in(name):
        def run(*args, **kwargs):
            getattr(triton, name)(*args, **kwargs)
            with torch._C.DisableTorchFunction():
                return mark(getattr(numba, name)(*args, **kwargs))

        return run

    methods = ("run_filter", "trace_paths", "smooth")
    sys.modules["imitated_triton"] = SimpleNamespace(**{name: standing_in(name) for name in methods})
    with (
        patch.multiple(selection, _TRITON="imitated_triton", _triton_obstacle=lambda *_: None),
        patch.object(triton.filtering, "launch", launch),
        patch.object(triton.smoothing, "launch", launch),
        patch.multiple(torch.cuda, synchronize=device.wait, mem_get_info=lambda _: (2**36, 2**36)),
        patch.multiple(torch.cuda, memory_reserved=lambda _: 0, memory_allocated=lambda _: 0),
        device,
    ):
        yield device


class _Imitated(Accelerator):
    """Lightning's own asks the driver."""

    setup_device = teardown = lambda *_: None
    parse_devices = get_parallel_devices = staticmethod(lambda devices: devices)
    auto_device_count = is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "device")


def trainer_options():
    """Those of a fit on `CUDA`, whether it is real or imitated."""
    return {"strategy": SingleDeviceStrategy(CUDA, _Imitated()), "accelerator": "auto"}


def recording(trials, steps, channels, seed=0):
    """Ragged trials of four conditions, from place fields on a ring, in which one unit vanishes and one triples."""
    generator = torch.Generator().manual_seed(seed)
    condition = torch.arange(trials) % 4
    angle = (condition[:, None] * 1.6 + torch.arange(steps) * 0.08)[..., None]
    angle = angle + 0.3 * torch.randn(trials, 1, 1, generator=generator)
    rates = 0.05 + 1.5 * (4 * ((angle - torch.linspace(0, 6.28, channels)).cos() - 1)).exp()
    rates[:, :, :2] += 1
    rates[trials // 2 :, :, :2] *= torch.tensor([0.0, 3.0])
    counts = [trial[: steps - index % 5] for index, trial in enumerate(torch.poisson(rates, generator))]
    return Recording(counts, 0.02, numbered("unit", channels), "poisson", labels={"condition": condition.tolist()})


def count_fit(device, data, **options):
    """The model, and the operations and waits that `device` counts in each EM iteration, with all that surrounds it."""
    counts = []

    def note(*_):
        counts.append((device.operations, device.waits.total()))
        device.reset()

    watch = LambdaCallback(
        on_train_epoch_start=lambda trainer, _: trainer.global_step or note(), on_train_batch_end=note
    )
    model = fit(data, callbacks=watch, **{"barebones": True, "held_out_score": False} | trainer_options() | options)
    return model, counts[1:]


def count_chain(device, model, z):
    """The operations and waits of the chain's posterior, for trials `z` (batch, time, channels)."""
    chain = Chain(model.catalogue, model.signature, model.head, model.process, "auto")
    batch = make_batch(model.head, z)
    device.reset()
    chain.smooth(batch)
    return device.operations, device.waits.total()
