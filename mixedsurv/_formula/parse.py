"""Formula text to a response, terms and random-effect bars.

The algebra of fixed terms is formulaic's. This module adds lme4's bars, and recognises the
factors that are not data: named effects and links to other outcomes.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from formulaic.parser import DefaultFormulaParser

from .._data.hierarchy import Grouping
from .._storage import stored

LINKS = ("value", "slope", "curvature", "area", "predictor")
MAX_LENGTH = 100_000
MAX_DEPTH = 30
MAX_TERMS = 2000
MAX_SMOOTH_SIZE = 40

_QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_LINK = re.compile(rf"({'|'.join(LINKS)})\(\s*({_NAME})\s*\)")
_EFFECT = re.compile(r"(loading\()?([^\W\d]\w*)\[(.+)\](?(1)\))")
_PARSER = DefaultFormulaParser(feature_flags=set())


@stored("link")
@dataclass(frozen=True)
class Link:
    """A feature of another outcome, such as ``value(m)``."""

    kind: str
    outcome: str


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
    """A column ("lookup"), code ("python") or constant ("literal")."""

    text: str
    kind: str

    @property
    def latent(self) -> Latent | None:
        if self.kind != "python":
            return None
        if match := _LINK.fullmatch(self.text):
            return Link(match[1], unquote(match[2]))
        if match := _EFFECT.fullmatch(self.text):
            return NamedEffect(match[2], read_groupings(match[3], self.text)[-1], bool(match[1]))
        return None

    @property
    def is_offset(self) -> bool:
        return self.kind == "python" and self.text.startswith("offset(")

    @property
    def is_smooth(self) -> bool:
        return self.kind == "python" and call_pieces(self.text, "s") is not None

    @property
    def label(self) -> str:
        return quote(self.text) if self.kind == "lookup" else self.text

    @property
    def variables(self) -> list[str]:
        """The columns that this factor reads."""
        if self.kind != "python":
            return [self.text] if self.kind == "lookup" else []
        return [] if self.latent else _code_variables(self.text)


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


@dataclass(frozen=True)
class Formula:
    """A parsed formula, in which ``.`` stands for the columns given to `expand`."""

    text: str
    response: str | None
    fixed_text: str
    terms: Terms
    bars: tuple[Bar, ...]
    smooths: tuple[SmoothTerm, ...] = ()

    @classmethod
    def parse(cls, text: object) -> "Formula":
        if not isinstance(text, str):
            raise ValueError(f'A formula must be text such as "age + (1 | id)", not {text!r}.')
        if len(text) > MAX_LENGTH:
            raise ValueError(
                f"A formula may have {MAX_LENGTH} characters; use '.' for many columns."
            )
        sides = _split(text, "~", text)
        if len(sides) > 2:
            raise _syntax(text, "it has more than one '~'")
        fixed, bars = [], []
        for piece in _split(sides[-1], r"(?=[+-])", text):
            found = list(_bars(piece, text))
            bars += found
            fixed += [] if found else [piece]
        fixed_text = "".join(fixed).strip() or "1"
        response = sides[0].strip() or None if len(sides) == 2 else None
        terms, smooths = _terms(fixed_text, (), text)
        return cls(text, response, fixed_text, terms, tuple(bars), smooths)

    def expand(self, available: Sequence[str]) -> "Formula":
        if "." not in self.fixed_text:
            return self
        smoothed = {factor.text for smooth in self.smooths for factor in smooth.margins}
        rest = [name for name in available if name not in smoothed]
        return replace(self, terms=_terms(self.fixed_text, rest, self.text)[0])

    @property
    def all_smooths(self) -> tuple[SmoothTerm, ...]:
        return sum((bar.smooths for bar in self.bars), self.smooths)

    @property
    def _products(self) -> Terms:
        smooths = tuple(smooth.factors for smooth in self.all_smooths)
        return sum((bar.terms for bar in self.bars), self.terms) + smooths

    @property
    def latents(self) -> list[Latent]:
        return [latent for term in self._products for factor in term if (latent := factor.latent)]

    def require_linear(self) -> None:
        """Refuse what only the general engine can fit."""
        if self.latents or self.all_smooths:
            raise ValueError(
                f"In {self.text!r}, links, named effects and s(...) need GeneralHazard, JointLongSurv or "
                "MultiOutcomeModel. Use bar terms such as (1 | id), and rcs(x, df) for a curve."
            )

    @property
    def links(self) -> list[Link]:
        return [latent for latent in self.latents if isinstance(latent, Link)]

    @property
    def groupings(self) -> list[Grouping]:
        named = [latent.grouping for latent in self.latents if isinstance(latent, NamedEffect)]
        return [bar.grouping for bar in self.bars] + named

    @property
    def variables(self) -> list[str]:
        return variables_of(self._products)


def variables_of(terms: Terms) -> list[str]:
    return list(dict.fromkeys(v for term in terms for factor in term for v in factor.variables))


def quote(name: str) -> str:
    """Write a column name so that a formula reads it as a name."""
    return name if name.isidentifier() else f"`{name}`"


def unquote(name: str) -> str:
    name = name.strip()
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == "`" else name


def call_pieces(text: str, function: str) -> tuple[list[str], dict[str, str]] | None:
    """Split ``function(a, b, key=c)`` into its arguments, or return None for any other text."""
    match = re.fullmatch(rf"{function}\s*\((.*)\)", text.strip(), re.DOTALL)
    if match is None:
        return None
    pieces = [_split(piece, "(?<![=<>!])=(?!=)", text) for piece in _split(match[1], ",", text)]
    positional = [piece[0].strip() for piece in pieces if len(piece) == 1]
    return positional, {piece[0].strip(): piece[1].strip() for piece in pieces if len(piece) > 1}


def call_arguments(text: str, function: str) -> tuple[list[str], dict[str, str]] | None:
    """Like `call_pieces`, for arguments that are column names."""
    if (call := call_pieces(text, function)) is None:
        return None
    return list(map(unquote, call[0])), {key: unquote(name) for key, name in call[1].items()}


def _syntax(formula: str, reason: str) -> ValueError:
    return ValueError(
        f"Cannot read the formula {formula[:300]!r}: {reason}. A formula looks like "
        "'y ~ age + trt:year + (1 + year | id)', with `backticks` around unusual column names."
    )


def _split(text: str, separator: str, formula: str) -> list[str]:
    """Split at a pattern wherever it is outside brackets and quotes."""
    masked = list(_QUOTED.sub(lambda match: "_" * len(match[0]), text))
    if stray := set(masked) & set("`'\""):
        raise _syntax(formula, f"the quote {stray.pop()} is unbalanced; close it")
    open_brackets: list[str] = []
    for position, char in enumerate(masked):
        if char in "([{":
            open_brackets.append(char)
            if len(open_brackets) > MAX_DEPTH:
                raise _syntax(formula, f"brackets are nested more than {MAX_DEPTH} deep")
        elif char in ")]}":
            if not open_brackets or "([{".index(open_brackets.pop()) != ")]}".index(char):
                raise _syntax(formula, f"brackets are unbalanced; open or remove the {char!r}")
        elif open_brackets:
            masked[position] = "_"
    if open_brackets:
        raise _syntax(formula, f"brackets are unbalanced; close the {open_brackets[-1]!r}")
    cuts = [k for match in re.finditer(separator, "".join(masked)) for k in match.span()]
    edges = [0, *cuts, len(text)]
    return [text[a:b] for a, b in zip(edges[::2], edges[1::2], strict=True)]


def _bars(piece: str, formula: str) -> Iterator[Bar]:
    if "|" not in _QUOTED.sub("", piece):
        return
    misplaced = _syntax(formula, "a random effect must be added on its own, in parentheses")
    if len(_split(piece, r"\|", formula)) > 1:
        raise misplaced
    match = re.fullmatch(r"\s*\+?\s*\((.*)\)\s*", piece, re.DOTALL)
    if match is None or len(_split(piece, r"\)\s*[:*/]", formula)) > 1:
        if re.search(r"(?<![\w)\]])\([^()]*\|", re.sub(r"\w\([^()]*\)", "", piece)):
            raise misplaced
        return  # an "or" inside code, as in I(a | b)
    sides = _split(match[1], r"\|\|?", formula)
    if len(sides) != 2 or not sides[0].strip():
        raise _syntax(formula, "a random effect is written (terms | group)")
    terms, smooths = _terms(sides[0], (), formula)
    factors = [factor for term in (*terms, *(own.factors for own in smooths)) for factor in term]
    if not factors or any(factor.latent or factor.is_offset for factor in factors):
        raise _syntax(formula, "the left side of a bar needs an intercept or covariates only")
    if any(len(smooth.factors) > 1 for smooth in smooths):
        raise _syntax(formula, "a curve per group is a function of one variable, as in (s(t) | id)")
    correlated = len(_split(match[1], r"\|\|", formula)) == 1
    for grouping in read_groupings(sides[1], formula):
        yield Bar(terms, grouping, correlated, smooths)


def read_groupings(text: str, formula: str) -> list[Grouping]:
    """Read ``a/b`` as the levels a and b within a, and ``a:b`` as their combinations."""
    groupings, keys = [], []
    for level in _split(text, "/", formula):
        names = [name.strip() for name in _split(level, ":", formula)]
        if not all(re.fullmatch(_NAME, name) for name in names):
            raise _syntax(
                formula, f"{text.strip()!r} is not a grouping column such as id or site/id"
            )
        keys += [unquote(name) for name in names]
        groupings.append(Grouping(":".join(keys[-len(names) :]), tuple(keys)))
    return groupings


def _terms(
    text: str, available: Sequence[str], formula: str
) -> tuple[Terms, tuple[SmoothTerm, ...]]:
    if _most_terms(text, len(available), formula) > 50 * MAX_TERMS:
        raise _syntax(formula, f"it expands to too many terms, and the limit is {MAX_TERMS}")
    try:
        context = {"__formulaic_variables_available__": list(available)}
        parsed = sorted(_PARSER.get_terms(text, context=context).root, key=lambda t: t.degree)
        terms = tuple(tuple(Factor(f.expr, f.eval_method.value) for f in t.factors) for t in parsed)
    except Exception as error:  # formulaic also lets syntax, type and key errors through
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise _syntax(formula, reason.rstrip(".")) from None
    if len(terms) > MAX_TERMS:
        raise _syntax(formula, f"it has {len(terms)} terms, and the limit is {MAX_TERMS}")
    smooths = tuple(_smooth(term, formula) for term in terms if any(f.is_smooth for f in term))
    terms = tuple(term for term in terms if not any(f.is_smooth for f in term))
    for smooth in smooths:  # a smooth is centred, so what it multiplies needs a term of its own
        if smooth.by and set(smooth.by) not in map(set, terms):
            terms += (smooth.by,)
    variables_of(terms + tuple(s.factors for s in smooths))  # unreadable code is an error here
    return terms, smooths


def _most_terms(text: str, n_columns: int, formula: str) -> float:
    """Bound the terms from above without expanding products, whose number can explode."""
    total = 0.0
    for piece in _split(text, "[+-]", formula):
        size = 1.0
        for product in _split(piece, r"(?<!\*)\*(?!\*)|/", formula):
            own = 1.0
            for factor in _split(product, ":", formula):
                base, *powers = (part.strip() for part in _split(factor, r"\*\*|\^", formula))
                inner = (
                    base[:1] == "(" and base[-1:] == ")" and len(_split(base, r"\)", formula)) == 2
                )
                n = (
                    _most_terms(base[1:-1], n_columns, formula)
                    if inner
                    else max(n_columns * (base == "."), 1)
                )
                for power in powers:
                    n = min(max(n, 2.0) ** min(float(power) if power.isdecimal() else 20, 20), 1e12)
                own *= n
            size = min(size * (own + 1), 1e12)
        total += size - 1
    return total


def _smooth(term: tuple[Factor, ...], formula: str) -> SmoothTerm:
    call, *others = sorted(term, key=lambda factor: not factor.is_smooth)
    arguments, options = call_pieces(call.text, "s") or ([], {})
    usage = _syntax(
        formula,
        f"{call.text} must be like s(x), s(x, z), s(x, by=g) or s(value(m), k=8), with k from 3 to "
        f"{MAX_SMOOTH_SIZE}, at most one link among its variables, and no other s(...) in its term",
    )
    factors = [
        Factor(unquote(text), "lookup") if re.fullmatch(_NAME, text) else Factor(text, "python")
        for text in (*arguments, *filter(None, [options.get("by")]))
    ]
    margins, by = tuple(factors[: len(arguments)]), (*factors[len(arguments) :], *others)
    sizes = tuple(re.split(r"\s*,\s*", options["k"].strip("()[] "))) if "k" in options else ()
    if (
        not (all(arguments) and 1 <= len(set(margins)) == len(margins) <= 2)
        or not set(options) <= {"k", "by"}
        or len(sizes) > len(margins)
        or not all(k.isdecimal() and 3 <= int(k) <= MAX_SMOOTH_SIZE for k in sizes)
        or sum(bool(factor.latent) for factor in margins) > 1
        or any(
            f.is_smooth or f.is_offset or isinstance(f.latent, NamedEffect) for f in margins + by
        )
    ):
        raise usage
    return SmoothTerm(margins, (tuple(map(int, sizes)) * 2)[: len(margins)] or None, by)


def _code_variables(code: str) -> list[str]:
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        quoted[name := f"_quoted_{len(quoted)}"] = match[0][1:-1]
        return name

    try:
        nodes = list(ast.walk(ast.parse(_QUOTED.sub(alias, code).strip(), mode="eval")))
    except (SyntaxError, ValueError, RecursionError):
        raise _syntax(code, "it is not a Python expression") from None
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {call.func: call for call in calls if isinstance(call.func, ast.Name)}
    names = []
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in ("np", "contr"):
            continue
        if node not in called:
            names.append(quoted.get(node.id, node.id))
        elif node.id in (*LINKS, "loading"):
            raise _syntax(
                code, f"{node.id}(...) takes one name and can only be multiplied, with ':'"
            )
        elif node.id == "s":
            raise _syntax(code, "s(...) can only be added, or multiplied with ':'")
        elif node.id == "Q":
            names += [str(a.value) for a in called[node].args if isinstance(a, ast.Constant)]
    return names
