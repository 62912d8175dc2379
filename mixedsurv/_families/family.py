"""What a family of measured responses is. A subclass with a `name` is registered under it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import special

from .._algebra.expression import Composite, Expression
from .._algebra.jet import Jet, expit
from .._typing import Array
from .ancillary import Wanted
from .user_calls import UserFunction


@dataclass(frozen=True)
class MeanLink:
    """From a mean to the predictor, and back on jets. The identity has no `inverse`."""

    apply: Callable[[Array], Array]
    inverse: Callable[[Jet], Jet] | None


IDENTITY = MeanLink(np.asarray, None)
LOG = MeanLink(np.log, Jet.exp)
LOGIT = MeanLink(special.logit, expit)
MEAN_LINKS = {"identity": IDENTITY, "log": LOG, "logit": LOGIT}

FAMILIES: dict[str, "Family"] = {}


class Inputs(Protocol):
    """What an outcome's formulas give its family, for some rows."""

    @property
    def eta(self) -> Expression: ...

    @property
    def others(self) -> list[Expression]:
        """The ancillary parameters on their working scale, then a user's extra predictors."""

    @property
    def n_rows(self) -> int: ...

    @property
    def categories(self) -> Array: ...

    def leading(self, columns: Array) -> Expression:
        """Return the part of the predictor that the family's own `Start.columns` make."""

    def user_function(self, function: Callable[..., Any], n_first: int = 1) -> UserFunction: ...

    def time_for(self, function: Callable[..., Any]) -> list[Array]:
        """Return the time if a user's function takes it, else nothing."""


@dataclass(frozen=True)
class Start:
    """A rough predictor for each record, and any columns that take the place of the intercept."""

    guess: Array
    categories: Array = field(default_factory=lambda: np.zeros(0))
    names: tuple[str, ...] = ()
    columns: Array | None = None


@dataclass(frozen=True)
class Density:
    """The log density of each record, ``function(*arguments, *data)``."""

    function: Callable[..., Jet]
    arguments: list[Expression]
    data: list[Array]


class Family:
    """A distribution of measurements. Most need only the attributes, `log_density` and `law`."""

    name: ClassVar[str]
    link: MeanLink = IDENTITY
    support = "numbers"
    second: str | None = None  # a positive parameter, which the methods get as its log
    limit: str | None = None  # what the family is where that parameter is 0, if it can be
    has_response = True
    has_trials = False
    is_normal = False
    labels: str | None = None  # "binary" or "ordered", if a response may be text

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls()

    def holds(self, y: Array) -> Array:
        """Mark the responses that lie in the support."""
        return np.isfinite(y)

    def log_density(self, *arguments: Any) -> Jet:
        """From the predictor, the log of the second parameter, the response and the trials."""
        raise NotImplementedError

    def law(self, *arguments: Any) -> Any:
        """From the predictor, the log of the second parameter and the trials, to SciPy's distribution."""
        raise NotImplementedError

    def guess_second(self, y: Array, residuals: Array, leaf: Array) -> float:
        return 1.0

    @property
    def is_on_response_scale(self) -> bool:
        """Whether the predictor is the mean, and so has the response's unit."""
        return self.link.inverse is None

    def start(self, outcome: str, y: Array) -> Start:
        if self.is_on_response_scale:
            return Start(y)
        with np.errstate(all="ignore"):  # halfway to their mean, responses have a finite link
            return Start(np.nan_to_num(self.link.apply((y + y.mean()) / 2)))

    def ancillaries(self, y: Array, residuals: Array, leaf: Array) -> list[Wanted]:
        if self.second is None:
            return []
        return [Wanted(self.second, "log", float(np.log(self.guess_second(y, residuals, leaf))))]

    @property
    def extra_predictors(self) -> Sequence[str]:
        """The other outcomes whose predictors this family reads."""
        return ()

    def check_start(self, inputs: Inputs, eta: Array, y: Array) -> None:
        """Refuse a family that cannot be evaluated at the start values."""

    def density(self, inputs: Inputs, y: Array, trials: Array | None) -> Density:
        data = [y] if trials is None else [y, trials]
        return Density(self.log_density, [inputs.eta, *inputs.others], data)

    def mean(self, inputs: Inputs) -> Expression:
        inverse = self.link.inverse
        return inputs.eta if inverse is None else Composite(inverse, (inputs.eta,))

    def law_arguments(self, inputs: Inputs) -> list[Expression]:
        return [inputs.eta, *inputs.others]

    def law_at(self, values: list[Array], categories: Array, trials: Array | float) -> Any:
        """Return the distribution, given the values of `law_arguments`."""
        eta = values[0] if self.is_on_response_scale else values[0].clip(-35, 35)
        arguments: list[Any] = [eta, *(value.clip(-200, 200) for value in values[1:])]
        if self.has_trials:
            arguments.append(trials)
        return self.law(*arguments)

    @property
    def has_law(self) -> bool:
        return type(self).law is not Family.law
