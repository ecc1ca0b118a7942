"""How every numba kernel is compiled, and how many threads it gets."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
from threadpoolctl import threadpool_limits

from petrecon.errors import InputError

# By default idle OpenMP threads spin for milliseconds, on the cores that the FFT's threads need next.
os.environ.setdefault("GOMP_SPINCOUNT", "4000")

# Enough to vectorise sums; full fastmath would also break the tests for NaN.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(
    *, parallel: bool = False, inline: bool = False, cache: bool = True, allocates: bool = True
) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call and cache on disk, where there is a writable place.

    A cached kernel does not notice edits to kernels that it calls in other files: keep them together.
    One that `allocates` nothing also skips reference counting, whose atomic updates make threads queue.
    An `inline` one can be called only from other kernels.
    """
    options = {
        "parallel": parallel,
        "fastmath": _FASTMATH,
        "error_model": "numpy",
        "nogil": True,
        "forceinline": inline,
        "_nrt": allocates,
        "no_cpython_wrapper": inline,
        "no_cfunc_wrapper": True,
    }

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=cache, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return compile_lazily


def thread_count() -> int:
    """Threads that kernels and FFTs use now."""
    return int(numba.get_num_threads())


def on_threads(work: Callable[[Any], Any], parts: Iterable[Any]) -> None:
    """Call `work` on each part, on the kernels' threads. It must release the GIL, as serial kernels and BLAS do.

    A large kernel compiles in half the time this way, and a call costs some 50 µs more than with `parallel`.
    """
    list(map(work, parts) if thread_count() == 1 else _pool(thread_count(), os.getpid()).map(work, parts))


def slices_for_threads(n: int) -> list[slice]:
    """range(n) in one run for each thread."""
    count = thread_count()
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process needs its own."""
    return ThreadPoolExecutor(threads)


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Run kernels on at most `threads` threads. BLAS gets one: its idle threads spin and starve the kernels."""
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more")
    before = thread_count()
    numba.set_num_threads(min(threads or before, numba.config.NUMBA_NUM_THREADS))
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        numba.set_num_threads(before)
