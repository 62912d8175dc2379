"""The predictions that all estimators of a time to event offer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, check_lengths
from .._data.messages import check_choice, check_count, check_level, some
from .._data.target import SurvivalTarget
from .._predict.concordance import concordance
from .._predict.curves import present_curves, read_times
from .._predict.quantities import (
    QUANTITIES,
    Averaged,
    Futures,
    Quantity,
    Transitions,
    in_any_order,
    incidence,
)
from .._typing import Array


@dataclass(frozen=True)
class Outlook:
    """Futures with the index of their rows, and their competing outcomes by the user's name for them."""

    futures: Futures
    index: pd.Index
    causes: dict[Any, str]

    def averaged(self) -> "Outlook":
        return Outlook(Averaged(self.futures), pd.Index(["average"]), self.causes)

    def quantity(self, name: str, cause: Any) -> Quantity:
        check_choice("quantity", name, [*QUANTITIES, "cumulative_incidence"])
        if name != "cumulative_incidence":
            if cause is not None:
                raise ValueError('cause goes with quantity="cumulative_incidence".')
            return QUANTITIES[name]
        if cause is not None and cause not in self.causes:
            raise ValueError(
                f"cause={cause!r} is not one of the fit's causes, {some(self.causes, 9)}."
            )
        chosen = None if cause is None else self.causes[cause]
        return partial(incidence, causes=list(self.causes.values()), cause=chosen)


class SurvivalMixin:
    """Every quantity follows from `_outlook`."""

    _state: Any
    predict: Callable[..., Array]
    # From X, whether every hazard competes by default, and what is given, by keyword.
    _outlook: Callable[..., Outlook]

    def _targets(self, X: Any, y: Any) -> SurvivalTarget:
        """Return the targets in the order of their predictions."""
        target = SurvivalTarget.of(y)
        check_lengths(Frame.of(X), target, "y")
        return target

    def _risk_intervals(self, X: Any, y: Any) -> tuple[Array, Array, Array, Array]:
        """Return the start, end, event and risk score of every interval at risk."""
        risk, target = self._risk(X), self._targets(X, y).single_cause(type(self).__name__)
        keep = target.present & ~np.isnan(risk)
        return target.entry[keep], target.time[keep], target.event[keep], risk[keep]

    def _risk(self, X: Any) -> Array:
        return self.predict(X)

    def _table(
        self, name: str, X: Any, at: Any, average: bool, given: dict[str, Any], cause: Any = None
    ) -> Any:
        outlook = self._outlook(X, name == "cumulative_incidence", **given)
        outlook = outlook.averaged() if average else outlook
        function = partial(in_any_order, outlook.quantity(name, cause), outlook.futures)
        label = "quantile" if name == "quantile" else "time"
        return present_curves(function, at, outlook.index, outlook.futures.event_times, label)

    def predict_survival_function(
        self, X: Any, times: Any = None, *, average: bool = False, **given: Any
    ) -> Any:
        """Predict the probability of surviving to each time.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Laid out as for `fit`. `JointLongSurv` predicts for each subject from its visits in `X`,
            in order of first appearance; the others predict for each row.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves, on the scale of the survival time.
        average : bool, default=False
            Return one curve, standardised over the rows or subjects of `X`.
        **given
            What the prediction is conditional on.

            ``effects`` : "auto" uses the effects of groups seen in `fit` and averages over the
            population for new ones; "fixed" sets them to zero; "marginal" averages for all. In
            `JointLongSurv` it concerns the levels above the subject.

            ``landmark`` : a time survived, up to which survival is 1. It is one number, or one per
            row, and by default 0. In `JointLongSurv` it is one number or a Series or dict by subject,
            by default the last visit, and later rows are ignored.

            ``entry`` : in `JointLongSurv` with ``truncation="conditional"``, when subjects came at
            risk, given like `landmark`.

            ``outcome`` : in `MultiOutcomeModel`, the survival outcome, or a list of competing ones.
            By default it is the first, or for incidences all.

        Returns
        -------
        DataFrame of shape (n, n_times), or without `times` an array of callables
        """
        return self._table("survival", X, times, average, given)

    def predict_cumulative_hazard_function(
        self, X: Any, times: Any = None, *, average: bool = False, **given: Any
    ) -> Any:
        """Predict the cumulative hazard, minus the log of `predict_survival_function`.

        Parameters
        ----------
        X, times, average, **given
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame of shape (n, n_times), or without `times` an array of callables
        """
        return self._table("cumulative_hazard", X, times, average, given)

    def predict_hazard_function(
        self, X: Any, times: Any = None, *, average: bool = False, **given: Any
    ) -> Any:
        """Predict the hazard among survivors, the slope of the cumulative hazard.

        A Breslow baseline has no slope, so its hazard is a mean over a tenth of the follow-up.

        Parameters
        ----------
        X, times, average, **given
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame of shape (n, n_times), or without `times` an array of callables
        """
        return self._table("hazard", X, times, average, given)

    def predict_cumulative_incidence(
        self, X: Any, times: Any = None, *, cause: Any = None, average: bool = False, **given: Any
    ) -> Any:
        """Predict the probability of an event from one cause, while the others compete.

        Parameters
        ----------
        X, times
            As in `predict_survival_function`.
        cause : optional
            An event code, or in `MultiOutcomeModel` an outcome's name. By default any cause.
        average, **given
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame of shape (n, n_times), or without `times` an array of callables
        """
        return self._table("cumulative_incidence", X, times, average, given, cause)

    def predict_restricted_mean(
        self, X: Any, times: Any, *, average: bool = False, **given: Any
    ) -> pd.DataFrame:
        """Predict the mean of the survival time, cut off at each of `times`.

        Parameters
        ----------
        X, times, average, **given
            As in `predict_survival_function`. The time up to a landmark counts.

        Returns
        -------
        DataFrame of shape (n, n_times)
        """
        return self._table("restricted_mean", X, times, average, given)

    def predict_quantile(
        self, X: Any, q: Any = 0.5, *, average: bool = False, **given: Any
    ) -> pd.DataFrame:
        """Predict the times by which shares `q` have had the event.

        A quantile is infinite if a Breslow curve does not reach it, or any other does not within
        100 times the last event time.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
        q : float or array-like, default=0.5
        average, **given
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame of shape (n, n_quantiles)
        """
        return self._table("quantile", X, q, average, given)

    def predict_with_bands(
        self,
        X: Any,
        at: Any,
        quantity: str = "survival",
        *,
        reference: Any = None,
        contrast: str = "difference",
        average: bool = False,
        cause: Any = None,
        alpha: float = 0.05,
        n_draws: int = 400,
        random_state: int | None = None,
        **given: Any,
    ) -> pd.DataFrame:
        """Predict any quantity, or its contrast between two settings, with a pointwise band.

        The band holds the middle predictions under draws of the parameters, from their normal
        approximation or their posterior, and of the effects of known groups.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            As in `predict_survival_function`.
        at : array-like
            Times, or shares for a quantile.
        quantity : str, default="survival"
            "survival", "cumulative_hazard", "hazard", "cumulative_incidence", "restricted_mean" or
            "quantile"; in `MultiOutcomeModel` also "state_occupation", with ``transitions=``.
        reference : data frame or array, optional
            Settings to compare with: one, or as many as in `X`.
        contrast : {"difference", "ratio"}, default="difference"
        average : bool, default=False
            Standardise over `X` and over `reference`, before comparing them.
        cause : optional
            As in `predict_cumulative_incidence`.
        alpha : float, default=0.05
            One minus the level of the band.
        n_draws : int, default=400
        random_state : int, optional
            Seeds the draws. None is the seed 0.
        **given
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame
            A row for each row or subject and each of `at`, with ``estimate``, ``std_error``,
            ``lower`` and ``upper``.
        """
        check_level(alpha)
        check_count("n_draws", n_draws, 20)
        check_choice("contrast", contrast, ("difference", "ratio"))
        points, states = read_times(at, "at"), None
        if quantity == "state_occupation":
            states = self._transitions(given.pop("transitions", None), given.pop("initial", None))
            given |= {"outcome": list(states.moves), "in_states": True}
        settings = [X] if reference is None else [X, reference]
        sides = [
            self._outlook(own, quantity == "cumulative_incidence", **given) for own in settings
        ]
        sides = [own.averaged() for own in sides] if average else sides
        index = sides[0].index
        if len(sides[-1].index) not in (1, len(index)):
            raise ValueError(
                f"reference must hold one setting or {len(index)} like X, not {len(sides[1].index)}."
            )
        function = occupation_of(states) if states else sides[0].quantity(quantity, cause)

        def under(fit: Any) -> Array:
            values = [in_any_order(function, side.futures.at(fit), points) for side in sides]
            if len(values) == 1:
                return values[0].ravel()
            return (
                values[0] - values[1] if contrast == "difference" else values[0] / values[1]
            ).ravel()

        variants: Iterator[Any] = self._state.variants(
            n_draws, np.random.default_rng(random_state or 0)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate, draws = under(self._state), np.array([under(fit) for fit in variants])
            lower, upper = np.quantile(
                draws, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf"
            )
            columns = {
                "estimate": estimate,
                "std_error": draws.std(axis=0, ddof=1),
                "lower": lower,
                "upper": upper,
            }
        inner = [pd.Index(points, name="quantile" if quantity == "quantile" else "time")]
        inner += [pd.Index(states.states, name="state")] if states else []
        return pd.DataFrame(columns, crossed_index(index, inner))

    def _transitions(self, transitions: Any, initial: Any) -> Transitions:
        raise ValueError(
            "State occupation needs a MultiOutcomeModel with an outcome per transition."
        )


def occupation_of(transitions: Transitions) -> Quantity:
    return lambda futures, times: futures.occupation(times, transitions)


def crossed_index(outer: pd.Index, inner: list[pd.Index]) -> pd.MultiIndex:
    """Repeat each outer label for every combination of the inner ones."""
    axes = [outer, *inner]
    positions = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    levels = [
        axis[own].get_level_values(k)
        for axis, own in zip(axes, positions, strict=True)
        for k in range(axis.nlevels)
    ]
    return pd.MultiIndex.from_arrays(levels)


class RowSurvivalMixin(SurvivalMixin):
    """For estimators with a survival target on every row."""

    def score(self, X: Any, y: Any) -> float:
        """Return Harrell's concordance of `predict`, comparing only rows at risk together.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        y : structured array of shape (n_rows,)
            The target from `Surv`.

        Returns
        -------
        float
        """
        return concordance(*self._risk_intervals(X, y))
