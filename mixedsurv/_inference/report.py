"""The printable page of a fit, as text and as HTML."""

from collections.abc import Iterator, Mapping
from html import escape

import numpy as np
import pandas as pd


class Report(str):
    """The text of a report, which shows as tables in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def cell(column: str, value: float) -> str:
        if np.isnan(value):
            return ""
        if column == "p_value":
            return "<0.0001" if value < 1e-4 else f"{value:.4f}"
        return f"{value:.2f}" if column == "statistic" else f"{value:.5g}"

    cells = {name: [cell(name, value) for value in column] for name, column in table.items()}
    return pd.DataFrame(cells, index=list(table.index))


def _sections(
    summary: pd.DataFrame, ratios: Mapping[str, str]
) -> Iterator[tuple[str, pd.DataFrame]]:
    for part, table in summary.groupby(level="part", sort=False):
        table = table.droplevel("part")
        yield part, _formatted(table)
        if part in ratios:
            with np.errstate(over="ignore"):
                scaled = np.exp(table[["estimate", "lower", "upper"]])
            yield f"{part}: {ratios[part]}s", _formatted(scaled)


def make_report(
    title: str, facts: Mapping[str, str], summary: pd.DataFrame, ratios: Mapping[str, str]
) -> Report:
    """Lay out facts and a table per part; `ratios` names what a part's exponentials are."""
    sections = list(_sections(summary, ratios))
    width = max(map(len, facts))
    lines = [title, "=" * len(title), *(f"{key:<{width}}  {value}" for key, value in facts.items())]
    for name, table in sections:
        lines += ["", name, "-" * len(name), table.to_string()]
    report = Report("\n".join(line.rstrip() for line in "\n".join(lines).splitlines()))
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in facts.items()
    )
    tables = (f"<h4>{escape(name)}</h4>{table.to_html(border=0)}" for name, table in sections)
    report._html = f"<h3>{escape(title)}</h3><table>{''.join(rows)}</table>{''.join(tables)}"
    return report
