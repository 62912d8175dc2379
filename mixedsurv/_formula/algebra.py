"""Sums, products and powers of terms, expanded by formulaic.

It is given a generated identifier for each factor, so no name can be taken for anything else.
"""

import re
from collections.abc import Iterator, Sequence
from math import inf, prod

from formulaic.parser import DefaultFormulaParser

from .terms import Factor, Terms
from .text import BACKTICKED, closing_brackets, enclosed, split, unquote, unreadable

MAX_TERMS = 2000
MAX_DEGREE = 50
_MAX_PRODUCTS = 25 * MAX_TERMS  # before those that are equal are merged

_PARSER = DefaultFormulaParser(feature_flags=set())
_TOKEN = re.compile(rf"(?P<operator>%in%|\*\*|[-+*/:^()])|(?P<word>{BACKTICKED}|[\w.]+)|\S")
_CALL = re.compile(r"(?:\.[\w.]+)?\s*[(\[]")
_NUMBER = re.compile(r"[0-9.]+")


def expand_terms(text: str, available: Sequence[str] | None, formula: str) -> Terms:
    """Return the terms by degree. `available` are the columns of ``.``, if it may be used."""
    identifiers: dict[Factor, str] = {}

    def identify(factor: Factor) -> str:
        return identifiers.setdefault(factor, f"f{len(identifiers)}")

    tokens = [identify(t) if isinstance(t, Factor) else t for t in _tokens(text, formula)]
    if "." in tokens and available is None:
        raise unreadable(formula, "'.' cannot stand in a bar; name the columns")
    columns = [identify(Factor(name, "lookup")) for name in available or () if "." in tokens]
    skeleton = " ".join(tokens)
    if re.search(r"[*/:^] [-+]", skeleton):
        raise unreadable(formula, "a sign follows an operator; put arithmetic inside I(...)")
    if re.search(r"[\d.)] \(|\) [\w.]", skeleton):
        raise unreadable(formula, "an operator is missing next to a bracket")
    if len(tokens) > 10 * MAX_TERMS or _most_in_sum(skeleton, len(columns)) > _MAX_PRODUCTS:
        raise unreadable(formula, f"it expands to too many terms, and the limit is {MAX_TERMS}")
    if len(identifiers) > 1.25 * MAX_TERMS:  # a few may be subtracted again
        raise unreadable(formula, f"it has too many terms, and the limit is {MAX_TERMS}")
    factors = {identifier: factor for factor, identifier in identifiers.items()}
    try:
        context = {"__formulaic_variables_available__": columns}
        parsed = sorted(_PARSER.get_terms(skeleton, context=context).root, key=lambda t: t.degree)
    except Exception as error:  # formulaic also lets syntax, type and key errors through
        reason = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
        reason = re.sub(
            r"\bf\d+\b", lambda m: factors[m[0]].text if m[0] in factors else m[0], reason
        )
        raise unreadable(formula, reason) from None
    if len(parsed) > MAX_TERMS:
        raise unreadable(formula, f"it has {len(parsed)} terms, and the limit is {MAX_TERMS}")
    return tuple(
        tuple(factors.get(f.expr) or Factor(f.expr, "literal") for f in term.factors)
        for term in parsed
    )


def _tokens(text: str, formula: str) -> Iterator[Factor | str]:
    """Yield factors, and as text the operators, numbers and dots between them."""
    closing = closing_brackets(text, formula)
    position = 0
    while match := _TOKEN.search(text, position):
        token = match[0]
        position = match.end()
        if token == "%in%":
            raise unreadable(
                formula,
                "%in% cannot stand between terms; for a within b write b/a or a:b, and for a "
                "condition I(x %in% c(1, 2))",
            )
        if match["operator"] or token == ".":
            yield token
        elif _NUMBER.fullmatch(token):
            if token.count(".") > 1:
                raise unreadable(formula, f"{token} is not a number")
            yield token
        elif match["word"]:
            while call := _CALL.match(text, position):
                position = closing[call.end() - 1] + 1
            if position == match.end():
                yield Factor(unquote(token), "lookup")
            else:
                yield Factor.parse(text[match.start() : position])
        elif token == "{":
            position = closing[match.start()] + 1
            yield Factor.parse(text[match.end() : position - 1])
        elif token == "|":
            raise unreadable(formula, "a random effect must be added on its own, in parentheses")
        else:
            raise unreadable(
                formula, f"{token!r} cannot stand between terms; put code inside I(...)"
            )


# Upper bounds on the products that expanding forms, one function per level of precedence.


def _most_in_sum(text: str, n_columns: int) -> float:
    return sum(_most_in_crossing(piece, n_columns) for piece in split(text, "[+-]", text))


def _most_in_crossing(text: str, n_columns: int) -> float:
    pieces = split(text, r"(?<!\*)\*(?!\*)|/", text)
    return prod(1 + _most_in_interaction(piece, n_columns) for piece in pieces) - 1


def _most_in_interaction(text: str, n_columns: int) -> float:
    pieces = split(text, ":", text)
    if len(pieces) > MAX_DEGREE:
        return inf
    return prod(_most_in_power(piece, n_columns) for piece in pieces)


def _most_in_power(text: str, n_columns: int) -> float:
    base, *exponents = (piece.strip() for piece in split(text, r"\*\*|\^", text))
    inside = enclosed(base)
    if inside is not None:
        most = _most_in_sum(inside, n_columns)
    else:
        most = max(n_columns, 1.0) if base == "." else 1.0
    for exponent in exponents:
        power = min(float(exponent), 20) if exponent.isdecimal() else 20
        most = min(max(most, 2.0), _MAX_PRODUCTS + 1) ** power
    return float(most)
