"""How kernels are compiled and run.

Kernels are serial and release the GIL, and threads come from a pool: numba's own `parallel=True`
aborts the process under its workqueue layer when two threads enter it. `fastmath` drops NaN
tests, so callers pass finite values only.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from math import prod
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Answer = TypeVar("Answer")

# A bare literal would promote a float32 loop to float64 and halve its vector width.
f32: Callable[[Any], Any] = np.float32
_OPTIONS = {
    "nogil": True,
    "fastmath": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # No reference counts: each row view would cost two atomic operations. Kernels cannot allocate.
    "_nrt": False,
}


def kernel(function: Function) -> Function:
    """Compiles on first call, and caches on disk where some folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A helper for kernels, merged into its caller so that the caller's loop vectorises."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def single(array: Any) -> Array:
    """The one array type that kernels are compiled for: writable, contiguous float32."""
    return np.require(array, np.float32, ["C", "W", "E"])


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Float32 memory that starts on a cache line, so that no vector straddles two."""
    room = np.zeros(prod(shape) + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: prod(shape)].reshape(shape)


def in_threads(work: Callable[[Item], Answer], items: Iterable[Item], workers: int) -> list[Answer]:
    """`work` on each item, in order. After a failure no further item is started."""
    if workers == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(workers, "despeckle") as pool:
        return list(pool.map(work, items))


class Crew:
    """Threads for many short rounds of work, which starting threads each time would outweigh.

    The caller is one of them. The others end when the crew is dropped.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = ThreadPoolExecutor(workers, "despeckle")

    def share(self, work: Callable[[Item], None], items: Sequence[Item]) -> None:
        count = min(self._workers, len(items))

        def take(turn: int) -> None:
            for item in items[turn * len(items) // count : (turn + 1) * len(items) // count]:
                work(item)

        others = [self._pool.submit(take, turn) for turn in range(1, count)]
        take(0)
        for other in others:
            other.result()
