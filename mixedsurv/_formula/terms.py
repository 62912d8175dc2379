"""The parts of a formula: factors, links, named effects, smooths and bars."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

from .._data.hierarchy import Grouping
from .._storage import stored
from .code import CONSTANTS, Code, read_code, standard_text
from .links import Link, read_link
from .text import call_pieces, enclosed, is_name, quote, split, unquote, unreadable

_EFFECT = re.compile(r"(loading\()?([^\W\d]\w*)\[(.+)\](?(1)\))", re.DOTALL)


@stored("named_effect")
@dataclass(frozen=True)
class NamedEffect:
    """``U[id]``, or with `loaded` its multiple ``loading(U[id])``."""

    name: str
    grouping: Grouping
    loaded: bool


Latent: TypeAlias = Link | NamedEffect


@stored("factor")
@dataclass(frozen=True)
class Factor:
    """A column ("lookup"), code ("python") or constant ("literal").

    `constants` are the names in the code, such as ``pi``, that are not columns.
    """

    text: str
    kind: str
    constants: tuple[str, ...] = ()

    @classmethod
    def parse(cls, typed: str) -> "Factor":
        """Read a column's name, or code."""
        typed = typed.strip()
        text = typed if is_name(typed) else standard_text(typed)
        if is_name(text):
            return cls(unquote(text), "lookup")
        spellings = read_code(text).spellings.values()
        return cls(text, "python", tuple(name for name in CONSTANTS if name in spellings))

    def among(self, columns: Collection[str]) -> "Factor":
        """Let these columns take the place of constants with their names."""
        return replace(self, constants=tuple(c for c in self.constants if c not in columns))

    @property
    def code(self) -> Code:
        return read_code(self.text, self.constants)

    @property
    def latent(self) -> Latent | None:
        return _latent(self.text) if self.kind == "python" else None

    def calls(self, function: str) -> bool:
        return self.kind == "python" and enclosed(self.text, function) is not None

    @property
    def is_offset(self) -> bool:
        return self.calls("offset")

    @property
    def is_smooth(self) -> bool:
        return self.calls("s")

    @property
    def label(self) -> str:
        return quote(self.text) if self.kind == "lookup" else self.text

    @property
    def variables(self) -> list[str]:
        """The columns that this factor reads."""
        if self.kind != "python":
            return [self.text] if self.kind == "lookup" else []
        return [] if self.latent else self.code.names("column")

    @property
    def current_variables(self) -> list[str]:
        """Those of them inside ``current(...)``."""
        is_code = self.kind == "python" and not self.latent
        return self.code.columns_around("current")[0] if is_code else []

    @property
    def baseline_variables(self) -> list[str]:
        """Those of them that it also reads outside ``current(...)``."""
        return self.code.columns_around("current")[1] if self.current_variables else self.variables


Terms: TypeAlias = tuple[tuple[Factor, ...], ...]
INTERCEPT = (Factor("1", "literal"),)


@dataclass(frozen=True)
class SmoothTerm:
    """``s(margins, k=sizes)`` times the factors `by`; `part` moves it in the summary."""

    margins: tuple[Factor, ...]
    sizes: tuple[int, ...] | None
    by: tuple[Factor, ...]
    part: str | None = None

    @property
    def label(self) -> str:
        return f"s({', '.join(factor.label for factor in self.margins)})"

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.margins + self.by


@dataclass(frozen=True)
class Bar:
    """``(terms | grouping)``; a double bar makes the effects independent."""

    terms: Terms
    grouping: Grouping
    correlated: bool
    smooths: tuple[SmoothTerm, ...] = ()


def variables_of(terms: Terms) -> list[str]:
    return list(dict.fromkeys(v for term in terms for factor in term for v in factor.variables))


def read_groupings(text: str, formula: str) -> list[Grouping]:
    """Read ``a/b`` as the levels a and b within a, and ``a:b`` as their combinations."""
    if call := call_pieces(text.strip(), "members"):
        return [_members(*call, formula)]
    groupings = []
    keys = []
    for level in split(text, "/", formula):
        names = [name.strip() for name in split(level, ":", formula)]
        if not all(is_name(name) for name in names):
            raise unreadable(
                formula, f"{text.strip()!r} is not a grouping column such as id or site/id"
            )
        keys += [unquote(name) for name in names]
        groupings.append(Grouping(":".join(keys[-len(names) :]), tuple(keys)))
    return groupings


def _members(columns: list[str], options: dict[str, str], formula: str) -> Grouping:
    listed = options.get("weights", "").removeprefix("c(").strip("()[] ")
    weights = [name.strip() for name in split(listed, ",", formula)] if options else []
    if (
        not all(map(is_name, [*columns, *weights]))
        or not set(options) <= {"weights"}
        or len(columns) < 2
        or len(weights) not in (0, len(columns))
    ):
        raise unreadable(
            formula,
            "multiple membership is written members(a, b) or members(a, b, weights=(wa, wb)), all columns",
        )
    first, *others = map(unquote, columns)
    name = f"members({', '.join([first, *others])})"
    return Grouping(name, (first,), tuple(others), tuple(map(unquote, weights)))


@lru_cache(maxsize=4096)
def _latent(text: str) -> Latent | None:
    if match := _EFFECT.fullmatch(text):
        return NamedEffect(match[2], read_groupings(match[3], text)[-1], bool(match[1]))
    return read_link(text)
