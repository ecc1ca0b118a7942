"""How every numba kernel is compiled, and how many threads it gets."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from threadpoolctl import threadpool_limits

from petrecon.errors import InputError

# By default idle OpenMP threads spin for milliseconds, on the cores that the FFT's threads need next.
os.environ.setdefault("GOMP_SPINCOUNT", "4000")

# Enough to vectorise sums; full fastmath would also break the tests for NaN.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}
_VALUES_FOR_THREADS = 2**19  # fewer are done sooner than a second thread wakes
_sharing = threading.local()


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
            compiled = numba.njit(cache=cache, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)
        if cache and not numba.config.DISABLE_JIT:
            compiled._cache.save_overload = partial(_save_if_possible, compiled._cache.save_overload, compiled._cache)
        return compiled

    return compile_lazily


def _save_if_possible(save: Callable[..., None], store: Any, *arguments: Any) -> None:
    """On a full disk the kernel is compiled again next time. Its index goes, which might point to older code."""
    try:
        save(*arguments)
    except OSError:
        with suppress(OSError):
            os.unlink(store._cache_file._index_path)


def is_on_disk(compiled: Any) -> bool:
    """Whether an earlier run left a kernel in the cache."""
    folder = compiled.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"*.{compiled.__name__}-*.nbi"))


def thread_count() -> int:
    """Threads that kernels and FFTs use now."""
    return 1 if getattr(_sharing, "is_worker", False) else int(numba.get_num_threads())


def on_threads(work: Callable[[Any], Any], parts: Iterable[Any]) -> None:
    """Call `work` on each part, on the kernels' threads. It must release the GIL, as serial kernels and BLAS do.

    A kernel compiles in a third of the time this way, and a call costs some 30 µs more than with `parallel`.
    The calling thread takes the first part, so there should be one part for each thread.
    """
    first, *others = parts
    if getattr(_sharing, "is_worker", False):  # the other threads are busy with its siblings
        for each in (first, *others):
            work(each)
        return
    futures = [_pool(max(thread_count() - 1, 1), os.getpid()).submit(work, each) for each in others]
    try:
        work(first)
    finally:
        for each in futures:
            each.result()


def for_each(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`work` of each of any number of items, which the threads take in turn. Within it, kernels get one thread."""
    listed, results = list(items), {}
    waiting = iter(range(len(listed)))

    def take(_: int) -> None:
        before, _sharing.is_worker = getattr(_sharing, "is_worker", False), True
        try:
            for i in waiting:
                results[i] = work(listed[i])
        finally:
            _sharing.is_worker = before

    if len(listed) < 2:
        return [work(each) for each in listed]
    on_threads(take, range(min(thread_count(), len(listed))))
    return [results[i] for i in range(len(listed))]


def in_runs(work: Callable[..., Any], n: int, n_values: int, *arguments: Any) -> None:
    """Call `work(first, end, *arguments)` on runs that cover range(n). Too few values in all get one thread.

    So does a kernel's first call: numba has failed while two threads asked it for one new kernel.
    """
    if n_values < _VALUES_FOR_THREADS or not getattr(work, "signatures", True):
        work(0, n, *arguments)
    else:
        on_threads(lambda own: work(own.start, own.stop, *arguments), slices_for_threads(n))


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
