"""The printable page of a fit, as text and as HTML."""

from collections.abc import Iterator, Mapping
from html import escape

import numpy as np
import pandas as pd

from .ratios import Ratios, exponentiated

# Values outside this range are written with an exponent.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e7
_MOST_ROWS_AT_A_GLANCE = 30


class Report(str):
    """The text of a report, which shows as tables in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _decimals(table: pd.DataFrame) -> int:
    """Count those that show three digits of every estimate and error, and four of the largest."""
    sizes = np.abs(table.filter(["estimate", "std_error"]).to_numpy(float))
    plain = sizes[(sizes >= _SMALLEST_PLAIN) & (sizes < _LARGEST_PLAIN)]
    powers = np.floor(np.log10(plain)) if len(plain) else np.zeros(1)
    return int(max(3 - powers.max(), 2 - powers.min(), 1))


def _cell(column: str, value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if abs(value) >= _LARGEST_PLAIN:
        return f"{value:.3e}"
    if column == "statistic":
        return f"{value:.2f}"
    is_tiny = 0 < abs(value) < max(_SMALLEST_PLAIN, 10.0**-decimals)
    return f"{value:.3e}" if is_tiny else f"{value:.{decimals}f}"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Columns without any value are left out."""
    decimals = _decimals(table)
    filled = (name for name in table.columns if name == "estimate" or table[name].notna().any())
    cells = {name: [_cell(name, value, decimals) for value in table[name]] for name in filled}
    return pd.DataFrame(cells, index=list(table.index), dtype=object)


def _aligned(cells: pd.Series) -> list[str]:
    """Pad cells on the right, so that their points line up when they are flush right."""
    tails = [len(cell.partition(".")[2]) for cell in cells]
    return [f" {cell}{' ' * (max(tails) - tail)}" for cell, tail in zip(cells, tails, strict=True)]


def _as_text(table: pd.DataFrame) -> str:
    return table.assign(**{name: _aligned(cells) for name, cells in table.items()}).to_string()


def _ratio_sections(part: str, scaled: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    own = scaled[scaled.index.get_level_values("part") == part].droplevel("part")
    for ratio, table in own.groupby("ratio", sort=False):
        yield f"{part}: {ratio}s", table.drop(columns="ratio")


def _sections(summary: pd.DataFrame, ratios: Ratios) -> Iterator[tuple[str, pd.DataFrame]]:
    scaled = exponentiated(summary, ratios).drop(columns="p_value")
    for part, table in summary.groupby(level="part", sort=False):
        yield part, table.droplevel("part")
        yield from _ratio_sections(part, scaled)


def _html(title: str, facts: Mapping[str, str], sections: list[tuple[str, pd.DataFrame]]) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in facts.items()
    )
    with pd.option_context("display.max_colwidth", None):
        tables = [f"<h4>{escape(name)}</h4>{table.to_html(border=0)}" for name, table in sections]
    return f"<h3>{escape(title)}</h3><table>{''.join(rows)}</table>{''.join(tables)}"


def make_report(
    title: str, facts: Mapping[str, str], summary: pd.DataFrame, ratios: Ratios
) -> Report:
    """Lay out facts and a table per part; `ratios` names the exponentials of coefficients."""
    sections = [(name, _formatted(table)) for name, table in _sections(summary, ratios)]
    width = max(map(len, facts))
    lines = [title, "=" * len(title), *(f"{key:<{width}}  {value}" for key, value in facts.items())]
    for name, table in sections:
        lines += ["", name, "-" * len(name), _as_text(table)]
    report = Report("\n".join(line.rstrip() for line in "\n".join(lines).splitlines()))
    report._html = _html(title, facts, sections)
    return report


def at_a_glance(title: str, facts: Mapping[str, str], main: pd.DataFrame, ratios: Ratios) -> str:
    """Return HTML of the first of the `main` estimates, each as a ratio if it is one."""
    shown = main.iloc[:_MOST_ROWS_AT_A_GLANCE][["estimate", "lower", "upper", "p_value"]]
    scaled = exponentiated(shown, ratios)
    sections = []
    for part, table in shown.groupby(level="part", sort=False):
        plain = table[~table.index.isin(scaled.index)].droplevel("part")
        sections += [(part, plain)] if len(plain) else []
        sections += _ratio_sections(part, scaled)
    page = _html(title, facts, [(name, _formatted(table)) for name, table in sections])
    n_more = len(main) - len(shown)
    more = f"{n_more} more coefficients are not shown. " if n_more else ""
    return f"<div>{page}<p>{more}<code>report()</code> has all estimates.</p></div>"
