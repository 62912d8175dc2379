"""Where shards live and are called: in this process, on threads, or on Dask workers."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from threading import Lock
from typing import Any, Protocol, TypeVar
from uuid import uuid4

from joblib import effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

from ._memory import keep_buffer, reserve_buffer

BACKENDS = ("threads", "dask")

_T = TypeVar("_T")


def in_threads(function: Callable[[Any], _T], items: Sequence[Any], n_threads: int) -> list[_T]:
    if n_threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(n_threads, initializer=keep_buffer)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits for one item, not for all


def in_dask_task() -> bool:
    """Whether this thread is one in which a Dask worker runs a task."""
    distributed = sys.modules.get("distributed")  # a worker has imported it
    if distributed is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def count_threads(n_jobs: int | None) -> int:
    """Resolve `n_jobs`. None follows joblib's context, unless this is one of its jobs already."""
    if n_jobs is None:
        backend, n_jobs = get_active_backend()
        if n_jobs is None or backend.nesting_level or in_dask_task():
            return 1
    # The threads run here, whereas the context's backend may count the cores of a cluster.
    with parallel_config(backend="threading"):
        return effective_n_jobs(n_jobs)


class _OneBlasThread:
    """The limit is the whole process's, so fits that overlap in threads share one."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.limit = ExitStack()
        self.count = 0

    def __enter__(self) -> None:
        with self.lock:
            self.count += 1
            if self.count == 1:
                self.limit.enter_context(threadpool_limits(1, "blas"))

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.count -= 1
            if self.count == 0:
                self.limit.close()


one_blas_thread = _OneBlasThread()


Calls = dict[int, Callable[[Any], Any]]


class Workers(Protocol):
    def call(self, calls: Calls) -> list[Any]:
        """Apply functions to the objects with these numbers."""


class Threads:
    def __init__(self, objects: Sequence[Any], n_threads: int) -> None:
        self.objects = objects
        self.n_threads = n_threads

    def call(self, calls: Calls) -> list[Any]:
        return in_threads(lambda k: calls[k](self.objects[k]), list(calls), self.n_threads)


class _Share:
    """The objects of one worker, by number."""

    def __init__(self, objects: dict[int, Any]) -> None:
        self.buffer = reserve_buffer()
        self.objects = objects

    def __sizeof__(self) -> int:
        # The scheduler would copy a small result to whichever worker is free.
        return len(self.objects) * 2**23


def _call_share(calls: Calls, share: _Share) -> dict[int, Any]:
    return {k: call(share.objects[k]) for k, call in calls.items()}


class DaskWorkers:
    """Each share is the result of a task, so the scheduler remakes it if its worker is lost."""

    def __init__(self, objects: Sequence[Any]) -> None:
        try:
            import distributed

            self.client = distributed.get_client()
        except (ImportError, ValueError):
            raise ValueError(
                'backend="dask" needs the dask extra and a running client, such as '
                "distributed.Client(address)."
            ) from None
        threads = self.client.nthreads()
        homes = [
            home
            for k in range(max(threads.values(), default=0))
            for home in threads
            if k < threads[home]
        ]
        # Without a preferred worker, the scheduler would send a step to any that is idle.
        self.places: list[dict[str, Any]] = [
            {"workers": [home], "allow_other_workers": True} for home in homes[: len(objects)]
        ] or [{}]
        self.futures = []
        for first, place in enumerate(self.places):
            share = {k: objects[k] for k in range(first, len(objects), len(self.places))}
            self.futures.append(
                self.client.submit(partial(_Share, share), key=f"share-{uuid4().hex}", **place)
            )

    def call(self, calls: Calls) -> list[Any]:
        tasks = []
        for first, (future, place) in enumerate(zip(self.futures, self.places, strict=True)):
            of_share = {k: call for k, call in calls.items() if k % len(self.places) == first}
            task = partial(_call_share, of_share)
            tasks.append(self.client.submit(task, future, pure=False, **place))
        results = {
            k: result for answers in self.client.gather(tasks) for k, result in answers.items()
        }
        return [results[k] for k in calls]
