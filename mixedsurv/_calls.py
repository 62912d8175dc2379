"""Errors and warnings that point to the user's own call."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

_F = TypeVar("_F", bound=Callable[..., Any])


def keywords_of(function: Callable[..., Any], *, optional: bool = False) -> list[str]:
    """Name the arguments that may be given by keyword, or only those that have a default."""
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and not (optional and parameter.default is parameter.empty)
    ]


def refuse_unknown_keywords(called: str, given: Iterable[str], taken: Iterable[str]) -> None:
    taken = list(dict.fromkeys(taken))
    for name in given:
        if name not in taken:
            close = get_close_matches(name, taken, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise TypeError(
                f"{called}() got an unexpected keyword argument {name!r}.{guess} "
                f"It takes {', '.join(taken)}."
            )


def checks_keywords(
    passed_on: Callable[[dict[str, Any]], Iterable[str]] | None = None,
) -> Callable[[_F], _F]:
    """Make a function answer a mistyped keyword with its own name and the keywords that it takes.

    `passed_on` names those that ``**`` takes, given the other arguments of the call.
    """

    def decorate(function: _F) -> _F:
        signature = inspect.signature(function)
        named = keywords_of(function)

        @wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            if not set(kwargs) <= set(named):
                further = passed_on(signature.bind(*args, **kwargs).arguments) if passed_on else ()
                refuse_unknown_keywords(function.__name__, kwargs, [*named, *further])
            return function(*args, **kwargs)

        return cast(_F, checked)

    return decorate
