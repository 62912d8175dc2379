"""The code inside a term, read into a syntax tree.

Python's parser sees generated identifiers only, so it neither reserves nor normalises a name.
Whether a name is a column or a function follows from its place: ``log(log)`` is both.
"""

import ast
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from .text import BACKTICKED, STRING, unquote, unreadable

# Each gives way to a column of the same name.
CONSTANTS = {"pi": np.pi, "Inf": np.inf, "TRUE": True, "FALSE": False, "int": int, "float": float}
MODULES = ("np", "contr")
_DOTTED_FUNCTIONS = ("as.factor", "as.numeric", "as.integer", "pd.cut", "pd.qcut")
_ACCESSORS = ("values", "iloc", "loc", "str", "cat", "codes")
_KEYWORDS = ("and", "or", "not", "if", "else", "True", "False", "None")
_TOKEN = re.compile(
    rf"(?P<string>{STRING})"
    r"|(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?"
    rf"|(?P<name>{BACKTICKED}|[^\W\d]\w*(?:\.\w+)*)"
    r"|(?P<operator>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||[-+*/%^<>=!&|~.,:()\[\]{}])"
    r"|(?P<stray>\S)"
)
_ABOUT_MISSING = re.compile(
    r"is\.(na|nan|finite)|complete\.cases|coalesce|replace_na|nafill"
    r"|(.*\.)?(fillna|ffill|bfill|combine_first|nan_to_num|isnan?|isnull|notna|notnull|isfinite)"
)
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"'}
_STORED_OPERATORS = {"%in%": "@"}
# Python's ^, & and | bind as no statistician expects; these stand-ins bind as R's operators do.
_TYPED_OPERATORS = _STORED_OPERATORS | {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "!": "not",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}


class Reference(NamedTuple):
    """What a name stands for: a "column", "function", "module" or "constant", and its attributes."""

    kind: str
    name: str
    attributes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Code:
    tree: ast.expr
    spellings: dict[str, str]  # by generated identifier
    constants: tuple[str, ...]

    def text_of(self, node: ast.AST) -> str:
        """Write a part of the tree with the user's names, and in Python's layout."""
        spellings = self.spellings | {"@": "%in%"}
        return re.sub(
            rf"{STRING}|_n\d+|@", lambda match: spellings.get(match[0], match[0]), ast.unparse(node)
        )

    @cached_property
    def call_texts(self) -> dict[ast.AST, str]:
        """The parts that may learn something at fit, with the text under which it is kept."""
        kinds = ast.Call | ast.Subscript | ast.Attribute
        return {node: self.text_of(node) for node in ast.walk(self.tree) if isinstance(node, kinds)}

    @cached_property
    def references(self) -> dict[ast.AST, Reference]:
        nodes = list(ast.walk(self.tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        references: dict[ast.AST, Reference] = {}
        for node in nodes:
            if isinstance(node, ast.Name):
                references[node] = self._resolve(self.spellings[node.id], node in called)
        for node in nodes:  # patsy's Q("name") is another way to quote
            match node:
                case ast.Call(func=function, args=[ast.Constant(value=name)]):
                    if references.get(function) == Reference("function", "Q"):
                        references[node] = Reference("column", str(name))
        return references

    def names(self, kind: str) -> list[str]:
        found = (reference.name for reference in self.references.values() if reference.kind == kind)
        return list(dict.fromkeys(found))

    def columns_around(self, function: str) -> tuple[list[str], list[str]]:
        """Return the columns that are read inside the calls of a function, and those outside."""
        wanted = Reference("function", function)
        calls = [
            node
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Call) and self.references.get(node.func) == wanted
        ]
        enclosed = {part for call in calls for part in ast.walk(call)}
        columns = {node: r.name for node, r in self.references.items() if r.kind == "column"}
        inside = [name for node, name in columns.items() if node in enclosed]
        outside = [name for node, name in columns.items() if node not in enclosed]
        return inside, outside

    @property
    def callees(self) -> list[str]:
        """What is called, as it is spelled: ``log``, ``np.isnan``, ``x.clip``."""
        called = [node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        identifiers = [node.id for node in called if isinstance(node, ast.Name)]
        identifiers += [node.attr for node in called if isinstance(node, ast.Attribute)]
        return [self.spellings.get(identifier, identifier) for identifier in identifiers]

    def refuse_tests_for_missing(self) -> None:
        """Code is evaluated on complete rows only, so it never meets a missing value."""
        for callee in self.callees:
            if _ABOUT_MISSING.fullmatch(callee):
                raise ValueError(
                    f"In {self.text_of(self.tree)!r}, {callee}(...) would never see a missing value, "
                    "since rows that lack a column are left out first. Fill the column in X, or add "
                    "an indicator of the missing values to X."
                )

    def reads_columns(self, node: ast.AST) -> bool:
        found = (self.references.get(part) for part in ast.walk(node))
        return any(reference and reference.kind == "column" for reference in found)

    def _resolve(self, spelling: str, is_called: bool) -> Reference:
        if spelling.startswith("`"):
            return Reference("column", unquote(spelling))
        parts = spelling.split(".")
        if is_called and (len(parts) == 1 or spelling in _DOTTED_FUNCTIONS):
            return Reference("function", spelling)
        if len(parts) > 1 and parts[0] in MODULES:
            return Reference("module", parts[0], tuple(parts[1:]))
        if spelling in self.constants:
            return Reference("constant", spelling)
        # A dot is part of a column's name, as in ph.ecog, unless a method or accessor follows it.
        length = len(parts) - 1 if is_called else len(parts)
        while length > 1 and parts[length - 1] in _ACCESSORS:
            length -= 1
        return Reference("column", ".".join(parts[:length]), tuple(parts[length:]))


@lru_cache(maxsize=4096)
def read_code(text: str, constants: tuple[str, ...] = ()) -> Code:
    """Read what `standard_text` wrote."""
    return _parse(text, _STORED_OPERATORS, constants)


def standard_text(typed: str) -> str:
    """Write code as a user typed it in one spelling, which is its label and its stored form."""
    code = _parse(typed, _TYPED_OPERATORS, ())
    try:
        return code.text_of(_Connectives().visit(code.tree))
    except (RecursionError, ValueError):
        raise unreadable(typed, "it is too long for one term") from None


class _Connectives(ast.NodeTransformer):
    """Turn ``and`` and ``or`` back into ``&`` and ``|``, now that their operands are known."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands: list[ast.expr] = [self.visit(value) for value in node.values]
        return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)


def _parse(text: str, operators: dict[str, str], constants: tuple[str, ...]) -> Code:
    spellings: dict[str, str] = {}
    source = []
    for match in _TOKEN.finditer(text):
        token = match[0]
        if match["stray"]:
            raise unreadable(text, f"{token!r} has no meaning outside quotes")
        if match["string"]:
            source.append(repr(_unescape(token[1:-1])))
        elif match["name"] and token not in _KEYWORDS:
            identifier = f"_n{len(spellings)}"
            spellings[identifier] = token
            source.append(identifier)
        else:
            source.append(match["number"] or operators.get(token, token))
    try:
        return Code(ast.parse(" ".join(source), mode="eval").body, spellings, constants)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise unreadable(text, "it is not a Python expression") from None


def _unescape(text: str) -> str:
    """Read a string's escapes here, because Python warns of those that it does not know."""

    def character(match: re.Match[str]) -> str:
        escape = match[1]
        return chr(int(escape[1:], 16)) if len(escape) > 1 else _ESCAPES.get(escape, match[0])

    return re.sub(
        r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U00(?:0[0-9a-f]|10)[0-9a-f]{4}|.)", character, text
    )
