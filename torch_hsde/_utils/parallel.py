"""One pool of threads for the fused kernels and for the tensor code around them, and what a GPU needs in its place.

Work is cut into pieces that do not depend on the thread count, and each piece runs on one thread. Results are
therefore equal to the bit whatever `torch.get_num_threads()` is, and torch's own pool stays asleep. For gradients,
see `map_rows`.

A GPU works through a queue. Whenever the host reads a value from it, the host waits and the queue runs empty.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, reduce
from itertools import accumulate
from math import ceil, prod
from os import getpid
from threading import Lock, local
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

Item = TypeVar("Item")
Result = TypeVar("Result")

_CPU_ENTRIES = 2**19  # small enough to stay cached, large enough that threads seldom wait for the GIL
_DEVICE_ENTRIES = 2**25
_PARTIAL_SUMS = 32  # a fixed number, so that a sum does not depend on the thread count
_HUGE_BYTES, _CACHE_LINE = 2**22, 64
_local = local()


@contextmanager
def own_threads() -> Iterator[int]:
    """Hands torch's thread budget to `parallel_map` for the duration, and yields it."""
    if budget := getattr(_local, "budget", None):
        yield budget
        return
    _local.budget = budget = torch.get_num_threads()
    if budget > 1:
        torch.set_num_threads(1)
    try:
        yield budget
    finally:
        _local.budget = None
        if budget > 1:
            torch.set_num_threads(budget)


@cache
def _pool(process_id: int, size: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked DataLoader worker inherits the object but not its threads.
    return ThreadPoolExecutor(size, "hsde", initializer=torch.set_num_threads, initargs=(1,))


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item], cpu: bool = True) -> list[Result]:
    """`function` of every item, in order, under the caller's autograd mode; serial unless `cpu`."""
    with own_threads() as budget:
        if budget == 1 or len(items) <= 1 or not cpu:
            return [function(item) for item in items]
        inference, grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        jobs, results = list(enumerate(items)), {}
        waiting = iter(jobs)  # each thread takes the next job from it

        def work() -> None:
            _local.budget = 1  # so that a map within an item is serial
            try:
                with torch.inference_mode(inference), torch.set_grad_enabled(grad):
                    for index, item in waiting:
                        results[index] = function(item)
            finally:
                jobs.clear()  # after an error or Ctrl-C, the other threads stop too

        # The caller works too: threads that it only woke would start on its core, one behind the other.
        helpers = [_pool(getpid(), budget - 1).submit(work) for _ in range(min(budget, len(items)) - 1)]
        try:
            work()
        finally:
            _local.budget = budget
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
        for helper in started:
            helper.result()
        return [results[index] for index in sorted(results)]


def allocate(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`. For large arrays NumPy asks for huge pages, which are several times quicker to fill."""
    size = prod(shape) * like.itemsize
    if size < _HUGE_BYTES or not like.is_cpu:
        return like.new_empty(shape)
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE  # aligned as by torch, since a product's rounding can depend on that
    storage = torch.from_numpy(memory[first : first + size]).untyped_storage()
    return like.new_empty(0).set_(storage).resize_(shape)


def sum_by(index: Tensor, values: Tensor, count: int) -> Tensor:
    """(..., count, *rest) the sums of those `values` (..., n, *rest) that have each `index` (..., n).

    On a GPU, `index_add_` and `scatter_add_` add in an order that varies, whereas `index_put_` sorts first.
    """
    groups, values = index.shape[:-1], values.flatten(0, index.dim() - 1)
    index = (index + count * torch.arange(prod(groups), device=index.device).view(*groups, 1)).flatten()
    sums = values.new_zeros(prod(groups) * count, *values.shape[1:])
    sums = sums.index_add_(0, index, values) if sums.is_cpu else sums.index_put_((index,), values, accumulate=True)
    return sums.unflatten(0, (*groups, count))


def send(tensor: Tensor, to: Tensor | torch.device | torch.dtype) -> Tensor:
    """`tensor.to(to)`, which joins a GPU's queue without a wait."""
    return tensor.to(to, non_blocking=tensor.is_cpu)


@contextmanager
def on_host(module: nn.Module, values: Item) -> Iterator[Item]:
    """Holds the `module` on the CPU, and yields `values` with their tensors there. All of that costs one wait."""
    device = next(module.buffers()).device
    if device.type == "cpu":
        yield values
        return
    module.to("cpu", non_blocking=True)
    values = tree_map_only(Tensor, lambda tensor: tensor.to("cpu", non_blocking=True), values)
    torch.get_device_module(device).synchronize(device)
    try:
        yield values
    finally:
        module.to(device, non_blocking=True)


def slices(count: int, size: int) -> list[slice]:
    """Consecutive runs of `size` items, or of one if that is less, which cover `count` items."""
    size = max(1, size)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _cut(tensors: Sequence[Tensor], row_size: int) -> list[tuple[Tensor, ...]]:
    """Pieces of about equal size, each with the same rows of all the `tensors`."""
    rows, entries = len(tensors[0]), _CPU_ENTRIES if tensors[0].is_cpu else _DEVICE_ENTRIES
    count = ceil(rows / max(1, entries // row_size)) or 1
    if 1 < count < rows:
        count += count % 2  # an even count shares out better, if no piece is empty
    return list(zip(*(tensor.tensor_split(count) for tensor in tensors), strict=True))


def map_rows(function: Callable[..., Result], *tensors: Tensor, row_size: int) -> list[Result]:
    """`function` of equal slices of `tensors`, each (rows, ...); a row costs about `row_size` entries.

    Autograd adds up the slices' gradients in an order that depends on which thread recorded each. So under
    `torch.use_deterministic_algorithms`, the caller records them all.
    """
    in_order = torch.is_grad_enabled() and torch.are_deterministic_algorithms_enabled()
    return parallel_map(lambda piece: function(*piece), _cut(tensors, row_size), tensors[0].is_cpu and not in_order)


def join_rows(function: Callable[..., Sequence[Tensor]], *tensors: Tensor, row_size: int) -> list[Tensor]:
    """`map_rows` of a function that returns tensors (rows, ...), each of them joined over the slices."""
    pieces = _cut(tensors, row_size)
    if len(pieces) == 1:
        return [result.contiguous() for result in function(*tensors)]
    if torch.is_grad_enabled() or not tensors[0].is_cpu:
        return list(map(torch.cat, zip(*map_rows(function, *tensors, row_size=row_size), strict=True)))
    # Each result goes to its place at once, so that it is never held twice.
    ends, lock = list(accumulate(len(piece[0]) for piece in pieces)), Lock()
    joined: list[Tensor] = []

    def fill(index: int) -> None:
        results = function(*pieces[index])
        with lock:
            if not joined:
                joined.extend(allocate(result, ends[-1], *result.shape[1:]) for result in results)
        for whole, result in zip(joined, results, strict=True):
            whole[ends[index] - len(result) : ends[index]] = result

    parallel_map(fill, range(len(pieces)))
    return joined


def sum_rows(function: Callable[..., Tensor], *tensors: Tensor, row_size: int) -> Tensor:
    """The float64 sum of `map_rows`, which never holds the results of all the slices."""
    pieces = _cut(tensors, row_size)

    def add_up(first: int) -> Tensor:
        return reduce(torch.add, (function(*piece).double() for piece in pieces[first::_PARTIAL_SUMS]))

    return reduce(torch.add, parallel_map(add_up, range(min(len(pieces), _PARTIAL_SUMS)), tensors[0].is_cpu))
