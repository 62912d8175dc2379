"""Terms to design matrices, with knots, centres and factor levels fixed at the first use."""

import copy
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser import types

from .._data.columns import is_categorical
from .._data.frame import Table
from .._data.messages import some
from .._storage import stored
from .._typing import Array
from .bases import FUNCTIONS
from .parse import INTERCEPT, Factor, Terms, call_arguments, variables_of

MAX_COLUMNS = 2000


@stored("design")
@dataclass(frozen=True)
class Design:
    """Columns for a list of terms. Latent factors count as 1; callers multiply them in."""

    terms: Terms
    names: tuple[str, ...]
    term_of_column: tuple[int, ...]
    categories: dict[str, list[Any]]  # by column or factor
    state: dict[str, Any]  # by call of a stateful function

    @classmethod
    def fit(cls, terms: Terms, table: Table) -> tuple["Design", Array]:
        """Learn the design from `table`, and return it with its matrix there."""
        categories = {
            name: table[name].remove_unused_categories().categories.tolist()
            for name in variables_of(terms)
            if is_categorical(table[name])
        }
        for name, levels in categories.items():
            _check_levels(name, levels, table.n_rows)
        blank = cls(terms, (), (), categories, {})
        if not terms:
            return blank, np.zeros((table.n_rows, 0))
        if blank._is_plain:
            names = (":".join(f.text for f in t) if t != INTERCEPT else "Intercept" for t in terms)
            design = replace(blank, names=tuple(names), term_of_column=tuple(range(len(terms))))
            return design, design.matrix(table)
        blank._check_width(table)
        matrix = blank._materialize(table)
        spec = matrix.model_spec
        for text, (_, state) in spec.encoder_state.items():
            if "categories" in state:
                categories[text] = pd.Index(state["categories"]).tolist()
        design = replace(
            blank,
            names=tuple(spec.column_names),
            term_of_column=tuple(k for k, part in enumerate(spec.structure) for _ in part.columns),
            state=spec.transform_state,
        )
        if len(design.names) > MAX_COLUMNS:
            raise ValueError(
                f"The formula gives {len(design.names)} columns; the limit is {MAX_COLUMNS}."
            )
        return design, design._checked(matrix, table)

    def _check_width(self, table: Table) -> None:
        """Bound the columns from above, before they are allocated."""

        def width(factor: Factor, alone: bool) -> int:
            if factor.kind != "python" or factor.latent:
                return len(self.categories.get(factor.text, [0]))
            coded = call_arguments(factor.text, "C")
            if coded and coded[0] and coded[0][0] in self.variables:
                levels = pd.unique(np.asarray(table[coded[0][0]])).tolist()
                _check_levels(coded[0][0], levels, table.n_rows)
                return len(levels)
            return 1 if alone else len(Design.fit(((factor,),), table)[0].names)

        most = sum(prod(width(factor, len(term) == 1) for factor in term) for term in self.terms)
        if most > 4 * MAX_COLUMNS:
            raise ValueError(
                f"The formula gives up to {most} columns; the limit is {MAX_COLUMNS}. Use fewer "
                "interactions, or merge categories."
            )

    @property
    def variables(self) -> list[str]:
        return variables_of(self.terms)

    def factors(self, column: int) -> tuple[Factor, ...]:
        return self.terms[self.term_of_column[column]]

    def matrix(self, table: Table) -> Array:
        if not self.names or table.n_rows == 0:
            return np.zeros((table.n_rows, len(self.names)))
        if not self._is_plain:
            return self._checked(self._materialize(table), table)
        columns = {name: self._column(name, table) for name in self.variables}
        values = np.ones((len(self.terms), table.n_rows))
        for row, term in zip(values, self.terms, strict=True):
            for factor in term:
                if factor.kind == "lookup":
                    row *= columns[factor.text]
        return values.T

    @cached_property
    def _is_plain(self) -> bool:
        """Whether each column is a product of numeric ones: formulaic's millisecond is not needed."""
        factors = (f for term in self.terms if term != INTERCEPT for f in term)
        return not self.categories and all(f.kind == "lookup" or f.latent for f in factors)

    def _column(self, name: str, table: Table) -> Any:
        column, levels = table[name], self.categories.get(name)
        if levels is None:
            if is_categorical(column):
                raise ValueError(
                    f"Column {name!r} held numbers at fit, but has {some(column)} now."
                )
            return column
        column = column if is_categorical(column) else pd.Categorical(column)
        codes = pd.Index(levels).get_indexer(column.categories)[column.codes]
        if (codes < 0).any():
            raise ValueError(
                f"Column {name!r} has the categories {some(column[codes < 0])}, which the fit did "
                f"not see; it saw {some(levels, 8)}. Recode them, or merge rare categories."
            )
        return pd.Categorical.from_codes(codes, levels)

    def _materialize(self, table: Table) -> Any:
        factors = {factor for term in self.terms for factor in term}
        columns = {name: self._column(name, table) for name in self.variables}
        columns.update({factor.text: np.ones(table.n_rows) for factor in factors if factor.latent})
        coded = {f.text for f in factors if f.kind == "python" and f.text in self.categories}
        terms = [
            types.Term(
                types.Factor(f.text, eval_method="lookup" if f.latent else f.kind) for f in term
            )
            for term in self.terms
        ]
        spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula(terms, _ordering="none"),
            na_action="ignore",
            output="numpy",
            transform_state=copy.deepcopy(self.state),
            encoder_state={
                text: (types.Factor.Kind.CATEGORICAL, {"categories": self.categories[text]})
                for text in coded
            },
        )
        data = pd.DataFrame(columns, index=pd.RangeIndex(table.n_rows), copy=False)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings() if coded else nullcontext():
                if coded:
                    warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(data, context=FUNCTIONS)
        except DataMismatchWarning as error:
            raise ValueError(
                f"{some(coded)} has categories that the fit did not see. Recode them, or merge "
                f"rare categories. ({str(error).partition(', which')[0]})"
            ) from None
        except FormulaicError as error:
            raise ValueError(f"{error} Correct that term of the formula.") from None
        except (TypeError, ValueError) as error:
            code = some(factor.text for factor in factors if factor.kind == "python")
            raise ValueError(
                f"One of the terms {code} gives no value per row ({error}). Correct it."
            ) from None

    def _checked(self, matrix: Any, table: Table) -> Array:
        spec = matrix.model_spec
        if tuple(spec.column_names) != self.names or set(spec.transform_state) != set(self.state):
            raise ValueError(
                f"The formula gave the columns {some(self.names, 9)} at fit, but gives "
                f"{some(spec.column_names, 9)} now, or names its state differently. Refit the model."
            )
        values = np.asarray(matrix, dtype=float).reshape(table.n_rows, len(self.names))
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            names = variables_of((self.factors(column),))
            where = ", ".join(f"{name} is {some([table[name][row]])}" for name in names)
            raise ValueError(
                f"The term {self.names[column]!r} is not finite where {where}. Shift the "
                "variable, as in log(x + 1), or correct the data."
            )
        return values


def _check_levels(name: str, levels: list[Any], n_rows: int) -> None:
    if len(levels) < 2:
        raise ValueError(
            f"Column {name!r} is constant ({some(levels)}). Leave it out of the formula."
        )
    if len(levels) > MAX_COLUMNS or (len(levels) > 20 and len(levels) > n_rows / 4):
        raise ValueError(
            f"Column {name!r} has {len(levels)} categories in {n_rows} rows ({some(levels)}), so it "
            f"looks like an id. Leave it out of the formula, or use it as a group: (1 | {name})."
        )
