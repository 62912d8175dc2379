"""An IPython extension that decides what the blocks of a page show.

Every expression on a line of its own is shown, not only a block's last. Calls that return Axes or
an estimator are made for their effect, so their values are left out.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.artist import Artist
from sklearn.base import BaseEstimator


def _unless_by_product(value: Any) -> Any:
    is_collection = isinstance(value, list | tuple | np.ndarray)
    items = np.ravel(np.array(value, object)) if is_collection else [value]
    return None if any(isinstance(item, Artist | BaseEstimator) for item in items) else value


class _HideByProducts(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr:
        if isinstance(node.value, ast.Call):
            node.value = ast.Call(ast.Name("_unless_by_product", ast.Load()), [node.value], [])
        return node


def load_ipython_extension(shell: Any) -> None:
    shell.ast_node_interactivity = "all"
    shell.ast_transformers.append(_HideByProducts())
    shell.push({"_unless_by_product": _unless_by_product})

    shell.run_line_magic("matplotlib", "inline")
    shell.run_line_magic("config", "InlineBackend.figure_formats = ['retina']")
    rcParams["figure.dpi"] = 90

    np.set_printoptions(precision=4, legacy="1.25")
    pd.set_option("display.precision", 3, "display.max_rows", 30, "display.min_rows", 6)
    pd.set_option("display.max_colwidth", 90)
