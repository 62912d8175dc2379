"""Where shards live and are called: in this process, on threads, or on Dask workers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from operator import methodcaller
from typing import Any, Protocol, TypeVar

import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

BACKENDS = ("threads", "dask")

_T = TypeVar("_T")


def keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones instead of mapping them anew.

    A pass makes thousands of temporary arrays, and page faults would take a quarter of its time.
    """
    np.empty(30 * 2**20, np.uint8)


def in_threads(function: Callable[[Any], _T], items: Sequence[Any], n_threads: int) -> list[_T]:
    if n_threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits for one item, not for all


def count_threads(n_jobs: int | None) -> int:
    # An enclosing search's backend does not concern the threads of one fit.
    return 1 if n_jobs is None else effective_n_jobs(n_jobs)


_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread(when: bool = True) -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas") if when else nullcontext():
        yield


class Workers(Protocol):
    def call(self, which: Sequence[int], method: str, *arguments: Any) -> list[Any]:
        """Call a method of some of the objects."""


class Threads:
    def __init__(self, objects: Sequence[Any], n_threads: int) -> None:
        self.objects, self.n_threads = objects, n_threads

    def call(self, which: Sequence[int], method: str, *arguments: Any) -> list[Any]:
        objects = [self.objects[k] for k in which]
        return in_threads(methodcaller(method, *arguments), objects, self.n_threads)


def _settle(item: _T) -> _T:
    keep_freed_memory()
    return item


def _call(item: Any, method: str, *arguments: Any) -> Any:
    return getattr(item, method)(*arguments)


class DaskWorkers:
    """Each object is the result of a task, so the scheduler remakes it if its worker is lost."""

    def __init__(self, objects: Sequence[Any]) -> None:
        try:
            import distributed

            self.client = distributed.get_client()
        except (ImportError, ValueError):
            raise ValueError(
                'backend="dask" needs the dask extra and a running client, such as '
                "distributed.Client(address)."
            ) from None
        self.futures = [self.client.submit(_settle, item, pure=False) for item in objects]

    def call(self, which: Sequence[int], method: str, *arguments: Any) -> list[Any]:
        submit, futures = self.client.submit, self.futures
        return self.client.gather(
            [submit(_call, futures[k], method, *arguments, pure=False) for k in which]
        )
