"""Quotes and brackets in formula text."""

import re

MAX_DEPTH = 30

BACKTICKED = r"`(?:[^`]|``)*`"  # a backtick in a name is written twice
STRING = r"\"(?:[^\"\\]|\\[\s\S])*\"|'(?:[^'\\]|\\[\s\S])*'"
BARE_NAME = r"[^\W\d][\w.]*"
_QUOTED = re.compile(f"{BACKTICKED}|{STRING}|(?P<stray>[`'\"])")
_NAME = re.compile(f"{BACKTICKED}|{BARE_NAME}")
_OPENER = {")": "(", "]": "[", "}": "{"}


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def quote(name: str) -> str:
    """Write a column name so that a formula reads it as a name."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else backticked(name)


def unquote(name: str) -> str:
    name = name.strip()
    return name[1:-1].replace("``", "`") if re.fullmatch(BACKTICKED, name) else name


def unreadable(formula: str, reason: str) -> ValueError:
    return ValueError(
        f"Cannot read the formula {formula[:300]!r}: {reason}. A formula looks like "
        "'y ~ age + trt:year + (1 + year | id)', with `backticks` around unusual column names."
    )


def without_quotes(text: str, formula: str) -> str:
    """Overwrite what is quoted with underscores, keeping every position."""

    def mask(match: re.Match[str]) -> str:
        if match["stray"]:
            raise unreadable(formula, f"the quote {match[0]} is unbalanced; close it")
        return "_" * len(match[0])

    return _QUOTED.sub(mask, text)


def closing_brackets(text: str, formula: str) -> dict[int, int]:
    """Return where each bracket closes, by where it opens."""
    closing: dict[int, int] = {}
    opened: list[int] = []
    for match in re.finditer(r"[][(){}]", without_quotes(text, formula)):
        bracket = match[0]
        if bracket not in _OPENER:
            opened.append(match.start())
        elif opened and text[opened[-1]] == _OPENER[bracket]:
            closing[opened.pop()] = match.start()
        else:
            raise unreadable(formula, f"brackets are unbalanced; open or remove the {bracket!r}")
        if len(opened) > MAX_DEPTH:
            raise unreadable(formula, f"brackets are nested more than {MAX_DEPTH} deep")
    if opened:
        raise unreadable(formula, f"brackets are unbalanced; close the {text[opened[-1]]!r}")
    return closing


def split(text: str, separator: str, formula: str) -> list[str]:
    """Split at a pattern wherever it is outside brackets and quotes."""
    masked = list(without_quotes(text, formula))
    for start, stop in closing_brackets(text, formula).items():
        masked[start:stop] = "_" * (stop - start)
    cuts = [k for match in re.finditer(separator, "".join(masked)) for k in match.span()]
    edges = [0, *cuts, len(text)]
    return [text[a:b] for a, b in zip(edges[::2], edges[1::2], strict=True)]


def enclosed(text: str, function: str = "") -> str | None:
    """Return what ``function(...)`` encloses, or None if that is not all of the text."""
    text = text.strip()
    opening = re.match(rf"{function}\s*\(", text)
    if opening is None or closing_brackets(text, text)[opening.end() - 1] != len(text) - 1:
        return None
    return text[opening.end() : -1]


def call_pieces(text: str, function: str) -> tuple[list[str], dict[str, str]] | None:
    """Split ``function(a, b, key=c)`` into its arguments, or return None for any other text."""
    inside = enclosed(text, function)
    if inside is None:
        return None
    pieces = [split(piece, "(?<![=<>!])=(?!=)", text) for piece in split(inside, ",", text)]
    positional = [piece[0].strip() for piece in pieces if len(piece) == 1]
    return positional, {piece[0].strip(): piece[1].strip() for piece in pieces if len(piece) > 1}
