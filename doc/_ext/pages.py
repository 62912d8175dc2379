"""Read a plain Markdown page as a notebook, whose cells are its Python blocks."""

import re
from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

_BLOCK = re.compile(r"^```python\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_KERNEL = {"name": "python3", "display_name": "Python", "language": "python"}
_SETUP = f"""
__import__("sys").path.append({str(Path(__file__).parent)!r})
%load_ext page_output
"""


def read_page(text: str) -> NotebookNode:
    """Return the page's prose and code as cells, after a hidden one that sets up the output."""
    pieces = _BLOCK.split(text)
    if len(pieces) == 1:
        without_kernel = {"mystnb": {"execution_mode": "off"}, "source_map": [0]}
        return new_notebook(cells=[new_markdown_cell(text)], metadata=without_kernel)

    cells = [new_code_cell(_SETUP, metadata={"tags": ["remove-cell"]})]
    first_lines = [0]  # so that a message names the right line of the page
    line = 0
    for position, piece in enumerate(pieces):
        is_code = position % 2 == 1
        cells.append(new_code_cell(piece) if is_code else new_markdown_cell(piece))
        first_lines.append(line)
        line += piece.count("\n") + (2 if is_code else 0)
    return new_notebook(cells=cells, metadata={"kernelspec": _KERNEL, "source_map": first_lines})
