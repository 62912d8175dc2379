"""The predictions that all estimators of a time to event offer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.calls import checks_keywords, keywords_of
from .._data.frame import Frame, check_lengths
from .._data.messages import check_choice, check_count, check_level, some, warn
from .._data.overlap import Observations
from .._data.target import SurvivalTarget
from .._data.ties import SLACK
from .._predict.concordance import RiskIntervals, concordance
from .._predict.curves import DefaultTimes, present_curves, read_times, warn_if_before
from .._predict.follow_up import FollowUp
from .._predict.groups import unit_numbers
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
from .base import row_weights

# The limits of a band: its draws, the numbers that it holds at once, and those that it computes.
_MOST_DRAWS = 100_000
_MOST_HELD = 2.5e8
_MOST_COMPUTED = 2e9


@dataclass(frozen=True)
class Outlook:
    """Futures with the index of their rows, and their competing outcomes by the user's name for them."""

    futures: Futures
    index: pd.Index
    causes: dict[Any, str]
    has_implicit_landmark: bool = False  # whether the futures start where the user did not say

    @property
    def implicit_landmarks(self) -> Array:
        """Return a row for each future, which is empty if the landmark was chosen."""
        start = self.futures.start[:, None]
        return start if self.has_implicit_landmark else start[:, :0]

    def averaged(self) -> "Outlook":
        start = self.futures.start
        if np.ptp(start) > SLACK * start.max():
            warn(
                f"The curves that are averaged start at different landmarks, from {start.min():g} to "
                f"{start.max():g}. Each is certain to survive to its own, so the average is too "
                "optimistic. Give one landmark for all, such as landmark=0."
            )
        index = pd.Index(["average"])
        return Outlook(Averaged(self.futures), index, self.causes, self.has_implicit_landmark)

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


def conditions(call: dict[str, Any]) -> list[str]:
    """Name what a method's ``**given`` takes."""
    return call["self"]._conditions(call.get("quantity"))


def refuse_intervals(target: SurvivalTarget) -> None:
    if (target.lower < target.time).any():
        raise ValueError(
            "This score needs event times, not intervals, and an interval's end is not the time of "
            "its event. Use log_likelihood_scorer."
        )


class SurvivalMixin:
    """Every quantity follows from `_outlook`, and every score from the hooks before it."""

    _state: Any
    _frame: Callable[[Any], Frame]
    predict: Callable[..., Array]
    # From X, the cause that is asked about or None, and what is given, by keyword.
    _outlook: Callable[..., Outlook]

    def _targets(self, X: Any, y: Any, cause: Any = None, outcome: Any = None) -> SurvivalTarget:
        """Return the targets in the order of their curves."""
        target = SurvivalTarget.of(y)
        check_lengths(Frame.of(X), target, "y")
        return target

    def _curve_rows(self, X: Any) -> Array:
        """Return for each curve a row of X that it stands for."""
        return np.arange(len(Frame.of(X)))

    def _row_weights(self, X: Any, sample_weight: Any) -> Array:
        return row_weights(sample_weight, len(Frame.of(X)))

    def _strata(self, X: Any) -> Array | None:
        """Return a stratum code for the interval at risk that each row of X opens, or None."""
        grouping = self._state.strata
        if grouping is None:
            return None
        frame = self._frame(X)
        for key in grouping.keys:
            frame.series(key)  # names a column that is absent
        return unit_numbers(frame, grouping, np.arange(len(frame)))

    def _is_net_risk(self, cause: Any, outcome: Any) -> bool:
        """Tell whether the curves leave out the population's hazard."""
        return getattr(self._state.roles, "expected", None) is not None

    def _risk(self, X: Any, outcome: Any) -> Array:
        return self.predict(X)

    def _risk_intervals(
        self, X: Any, y: Any, sample_weight: Any, outcome: Any = None
    ) -> RiskIntervals:
        risk = self._risk(X, outcome)
        target = self._targets(X, y, None, outcome).single_cause(type(self).__name__)
        weights = self._row_weights(X, sample_weight)
        keep = target.present & ~np.isnan(risk) & (weights > 0)
        refuse_intervals(target.take(keep))
        follow_up = FollowUp(target.entry, target.time, target.event, weights)
        return RiskIntervals(follow_up, risk, self._strata(X)).take(keep)

    def _conditions(self, quantity: str | None = None) -> list[str]:
        """Name the keywords that say what a prediction is conditional on."""
        names = [name for name in keywords_of(self._outlook, optional=True) if name != "in_states"]
        if quantity == "state_occupation":  # the transitions name the outcomes
            return ["transitions", "initial", *(name for name in names if name != "outcome")]
        return names

    def _outlook_for(self, quantity: str, X: Any, cause: Any, given: dict[str, Any]) -> Outlook:
        if quantity != "state_occupation":
            return self._outlook(X, cause, **given)
        given = dict(given)
        states = self._transitions(given.pop("transitions", None), given.pop("initial", None))
        return self._outlook(X, None, outcome=list(states.moves), in_states=True, **given)

    def _table(
        self, name: str, X: Any, at: Any, average: bool, given: dict[str, Any], cause: Any = None
    ) -> Any:
        outlook = self._outlook(X, cause, **given)
        outlook = outlook.averaged() if average else outlook
        function = partial(in_any_order, outlook.quantity(name, cause), outlook.futures)
        label = "quantile" if name == "quantile" else "time"
        return present_curves(
            function,
            at,
            outlook.index,
            outlook.futures.event_times,
            outlook.implicit_landmarks,
            label,
        )

    @checks_keywords(conditions)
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
            by default the last visit, and later rows are ignored. A time before that default warns,
            and so does an average over different landmarks.

            ``entry`` : in `JointLongSurv` with ``truncation="conditional"``, when subjects came at
            risk, given like `landmark`.

            ``outcome`` : in `MultiOutcomeModel`, the survival outcome, or a list of competing ones.
            By default those compete that share their time and entry columns.

        Returns
        -------
        DataFrame of shape (n, n_times), or without `times` an array of callables
        """
        return self._table("survival", X, times, average, given)

    @checks_keywords(conditions)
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

    @checks_keywords(conditions)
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

    @checks_keywords(conditions)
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

    @checks_keywords(conditions)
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

    @checks_keywords(conditions)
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

    @checks_keywords(conditions)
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
        random_state: Any = None,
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
            At most 100,000, and fewer for a band of very many points.
        random_state : int, RandomState or Generator, optional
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
        is_default = isinstance(at, DefaultTimes)
        points = read_times(at.values if is_default else at, "at")
        states = None
        if quantity == "state_occupation":
            states = self._transitions(given.get("transitions"), given.get("initial"))
        settings = [X] if reference is None else [X, reference]
        sides = [self._outlook_for(quantity, setting, cause, given) for setting in settings]
        n_curves = max(len(side.index) for side in sides)
        _check_size(n_draws, n_curves, len(points) * (states.n_states if states else 1), average)
        sides = [side.averaged() for side in sides] if average else sides
        if quantity != "quantile" and not is_default:
            warn_if_before(points, np.vstack([side.implicit_landmarks for side in sides]))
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

        variants: Iterator[Any] = self._state.variants(n_draws, _generator(random_state))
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


def _check_size(n_draws: int, n_curves: int, n_points: int, average: bool) -> None:
    computed = int(n_draws) * n_curves * n_points
    held = int(n_draws) * n_points if average else computed
    if n_draws > _MOST_DRAWS or held > _MOST_HELD or computed > _MOST_COMPUTED:
        raise ValueError(
            f"The band is too large: n_draws={n_draws:,} draws of {n_curves:,} curve(s) at {n_points:,} "
            f"point(s) are {computed:,} numbers ({8e-9 * computed:.3g} GB). Lower n_draws, of which a "
            "few thousand are plenty, or ask for fewer rows or times at once."
        )


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    return np.random.default_rng(0 if random_state is None else random_state)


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

    _check_held_out: Callable[[Any, Any, Any], None]

    def _observations(self, frame: Frame, y: Any) -> Observations:
        order = getattr(self._state.roles, "order", None)
        return Observations([SurvivalTarget.of(y).time], (order,) if order else ())

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return Harrell's concordance of `predict`, comparing only rows at risk together.

        After a stratified fit, only rows of one stratum are compared.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        y : structured array of shape (n_rows,)
            The target from `Surv`.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        intervals = self._risk_intervals(X, y, sample_weight)
        self._check_held_out(X, y, sample_weight)
        return concordance(intervals)
