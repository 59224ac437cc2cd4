"""One pool of threads for the fused kernels and for the tensor code around them.

Work is cut into pieces that do not depend on the thread count, and each piece runs on one thread. Results are
therefore equal to the bit whatever `torch.get_num_threads()` is, and torch's own pool stays asleep. For gradients,
see `map_rows`.
"""

import functools
import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")

_CPU_ENTRIES = 2**19  # small enough to stay cached, large enough that threads seldom wait for the GIL
_DEVICE_ENTRIES = 2**25
_PARTIAL_SUMS = 32
_HUGE_BYTES, _CACHE_LINE = 2**22, 64
_local = threading.local()


@contextmanager
def own_threads() -> Iterator[int]:
    """Hands torch's thread budget to `parallel_map` for the duration, and yields it."""
    if getattr(_local, "budget", None) is not None:
        yield _local.budget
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


def _start_worker() -> None:
    _local.budget = 1
    torch.set_num_threads(1)


@functools.cache
def _pool(process_id: int, size: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked DataLoader worker inherits the object but not its threads.
    return ThreadPoolExecutor(size, thread_name_prefix="hsde", initializer=_start_worker)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item], cpu: bool = True) -> list[Result]:
    """`function` of every item, in order, under the caller's autograd mode; serial unless `cpu`."""
    with own_threads() as budget:
        if budget == 1 or len(items) <= 1 or not cpu:
            return [function(item) for item in items]
        inference, grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        waiting, results = deque(enumerate(items)), {}

        def work() -> None:
            try:
                with torch.inference_mode(inference), torch.set_grad_enabled(grad):
                    while (job := _take(waiting)) is not None:
                        results[job[0]] = function(job[1])
            finally:
                waiting.clear()  # after an error or Ctrl-C, the other threads stop too

        # The caller works too: threads that it only woke would start on its core, one behind the other.
        helpers = [_pool(os.getpid(), budget - 1).submit(work) for _ in range(min(budget, len(items)) - 1)]
        _local.budget = 1
        try:
            work()
        finally:
            _local.budget = budget
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
        for helper in started:
            helper.result()
        return [results[index] for index in range(len(items))]


def _take(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def allocate(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`. For large arrays NumPy asks for huge pages, which are several times quicker to fill."""
    size = math.prod(shape) * like.itemsize
    if size < _HUGE_BYTES or not like.is_cpu:
        return like.new_empty(shape)
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE  # aligned as by torch, since a product's rounding can depend on that
    storage = torch.from_numpy(memory[first : first + size]).untyped_storage()
    return like.new_empty(0).set_(storage, 0, shape, [math.prod(shape[axis + 1 :]) for axis in range(len(shape))])


def concatenate(parts: Sequence[Tensor]) -> Tensor:
    """`torch.cat` without gradients, by all threads."""
    whole = allocate(parts[0], sum(map(len, parts)), *parts[0].shape[1:])
    pairs = list(zip(whole.split(list(map(len, parts))), parts, strict=True))
    parallel_map(lambda pair: pair[0].copy_(pair[1].detach()), pairs, whole.is_cpu)
    return whole


def _cut(tensors: Sequence[Tensor], row_size: int) -> list[tuple[Tensor, ...]]:
    rows = max(1, (_CPU_ENTRIES if tensors[0].is_cpu else _DEVICE_ENTRIES) // row_size)
    count = max(1, -(-len(tensors[0]) // rows))
    count += count % 2 if 1 < count < len(tensors[0]) else 0  # an even count shares out better, if none is empty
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
        return [part.contiguous() for part in function(*tensors)]
    if torch.is_grad_enabled() or not tensors[0].is_cpu:
        return [torch.cat(parts) for parts in zip(*map_rows(function, *tensors, row_size=row_size), strict=True)]
    ends, lock = list(itertools.accumulate(len(piece[0]) for piece in pieces)), threading.Lock()
    joined: list[Tensor] = []

    def fill(index: int) -> None:
        parts = function(*pieces[index])
        with lock:
            if not joined:
                joined.extend(allocate(part, ends[-1], *part.shape[1:]) for part in parts)
        for whole, part in zip(joined, parts, strict=True):
            whole[ends[index] - len(part) : ends[index]] = part

    parallel_map(fill, range(len(pieces)))
    return joined


def sum_rows(function: Callable[..., Tensor], *tensors: Tensor, row_size: int) -> Tensor:
    """The float64 sum of `map_rows`, which never holds the results of all the slices."""
    pieces = _cut(tensors, row_size)

    def add_up(first: int) -> Tensor:
        total = function(*pieces[first]).to(torch.float64, copy=True)
        for piece in pieces[first + _PARTIAL_SUMS :: _PARTIAL_SUMS]:
            total += function(*piece)
        return total

    return functools.reduce(torch.add, parallel_map(add_up, range(min(len(pieces), _PARTIAL_SUMS)), tensors[0].is_cpu))
