"""Running refits and scores side by side."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from joblib import Parallel, delayed
from sklearn import config_context, get_config

_T = TypeVar("_T")


def _configured(config: dict[str, Any], function: Callable[..., _T], task: tuple[Any, ...]) -> _T:
    with config_context(**config):
        return function(*task)


def in_parallel(
    function: Callable[..., _T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> list[_T]:
    """Call a function with each tuple of arguments, under the caller's scikit-learn settings."""
    # scikit-learn's Parallel would pass on its config, but it also swaps the warning filters.
    config = get_config()
    return Parallel(n_jobs)(delayed(_configured)(config, function, task) for task in tasks)
