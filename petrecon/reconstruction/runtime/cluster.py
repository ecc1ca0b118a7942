"""One reconstruction's views, split across Dask workers that keep their own bins."""

import asyncio
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from petrecon.errors import InputError, missing_extra
from petrecon.files.scratch import HiddenFolder, scratch_place
from petrecon.kernels.compiling import thread_count, using_threads
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.shard import Pass, Shard

_WAIT_S = 120
_shards: dict[str, Shard] = {}  # on a worker
_one_at_a_time = ThreadPoolExecutor(1)


class WorkerLost(Exception):
    """A worker died, and its bins with it."""


@contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of the scheduler at an address, with the credentials in Dask's configuration; or of a new cluster.

    That listens on this machine's loopback, serves no web pages, and admits only the holder of its throwaway keys.
    """
    try:
        import cryptography  # noqa: F401  (Dask makes its throwaway keys with it)
        import dask
        import distributed
    except ImportError:
        raise missing_extra("distributed", "a cluster") from None
    if (scheduler is None) == (workers is None) or (workers is not None and workers < 1):
        raise InputError("give either --scheduler ADDRESS or --workers N, with N of 1 or more")
    if scheduler is None:
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        private: dict[str, Any] = {f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")}
        with (
            HiddenFolder(scratch_place()) as folder,
            dask.config.set(private | {"temporary-directory": str(folder)}),
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=None,
                silence_logs=50,
                security=distributed.Security.temporary(),
                scheduler_kwargs={"dashboard": False},
                **local,
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            client.threads_per_task = max(thread_count() // (workers or 1), 1)
            yield client
        return
    try:
        security = distributed.Security()
        has_keys = security.require_encryption or security.tls_ca_file
        address = f"tls://{scheduler}" if has_keys and "://" not in scheduler else scheduler
        client = distributed.Client(address, timeout=10, security=security)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler at {scheduler} admits this run ({str(error).partition(chr(10))[0]:.100}); give the "
            "address that it prints, and any keys under distributed.comm.tls in Dask's configuration"
        ) from None
    with client:
        yield client


def wait_for_workers(client: Any) -> dict[str, int]:
    """Each worker's address, and the threads that a task may use there."""
    try:
        client.wait_for_workers(1, timeout=_WAIT_S)
    except TimeoutError:
        raise InputError(f"the scheduler has had no worker for {_WAIT_S} s; start some") from None
    return {address: getattr(client, "threads_per_task", n) for address, n in sorted(client.nthreads().items())}


def _keep(key: str, shard: Shard) -> None:
    _shards[key] = shard


def _forget(token: str) -> None:
    for key in [key for key in _shards if key.startswith(token)]:
        del _shards[key]


async def _call(*args: Any) -> Any:
    """Off the worker's event loop, which must stay free for its heartbeat; and one kernel at a time."""
    return await asyncio.get_running_loop().run_in_executor(_one_at_a_time, _compute, *args)


def _compute(key: str, threads: int, method: str, *args: Any) -> Any:
    if key not in _shards:
        raise WorkerLost
    with using_threads(threads):
        if method != "sweep":
            return getattr(_shards[key], method)(*args)
        images, what, shape = args
        out = None if shape is None else np.empty(shape, np.float32)
        _shards[key].sweep(images, what, out)
        return out


class ClusterData(PoissonData):
    """Per pass, each of `n_shares` gets the components and returns their back-projection. Bins travel once."""

    def __init__(self, client: Any, n_shares: int, *args: Any, **options: Any) -> None:
        self._client, self.n_shares, self._token = client, n_shares, uuid.uuid4().hex
        super().__init__(*args, **options)

    def _submit(self, share: int, function: Any, *args: Any) -> tuple:
        return self._workers[share][0], function, f"{self._token}/{share}", *args

    def _gather(self, calls: list[tuple]) -> list[Any]:
        """Run each call on its own worker, all at once. Tasks would not do: the scheduler may move them."""

        def run(address: str, function: Any, *args: Any) -> Any:
            try:
                return self._client.run(function, *args, workers=[address])[address]
            except (OSError, KeyError):
                raise WorkerLost from None

        with ThreadPoolExecutor(len(calls)) as pool:
            return list(pool.map(lambda call: run(*call), calls))

    def _on(self, share: int, method: str, *args: Any) -> Any:
        return self._submit(share, _call, self._workers[share][1], method, *args)

    def _load(self) -> None:
        workers = list(wait_for_workers(self._client).items())
        self._workers = [workers[share % len(workers)] for share in range(self.n_shares)]
        for share in range(self.n_shares):
            shard = self._new_shard(share, None)
            self._gather([self._submit(share, _keep, shard)])
            self._fill(share, shard.views)

    def _sweep(self, images: np.ndarray | None, what: Pass, out: np.ndarray | None) -> None:
        shape = None if out is None else out.shape
        futures = [self._on(share, "sweep", images, what, shape) for share in range(self.n_shares)]
        results = self._gather(futures)
        if out is not None:
            out[...] = sum(results)

    def _ask(self, share: int, method: str, *args: Any) -> Any:
        return self._gather([self._on(share, method, *args)])[0]

    def close(self) -> None:
        with suppress(Exception):
            self._client.run(_forget, self._token, on_error="ignore")


def alone(function: Any, *args: Any) -> Any:
    """Run a task on a worker's one computing thread: parallel kernels must not be called from several at once."""
    return _one_at_a_time.submit(function, *args).result()


def result_or(future: Any, if_killed: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return if_killed
