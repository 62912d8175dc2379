"""From the arguments of `MultilevelFrailtyAR1` to its model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.episodes import FrailtyRoles
from .._data.frame import Frame
from .._data.hierarchy import Grouping, outermost_first
from .._data.records import Sample
from .._formula.parse import Formula
from .._formula.terms import INTERCEPT, Bar, Link, read_groupings
from .._messages import check_choice
from .._storage import stored
from .blueprint import Blueprint, free_columns, parse_right_side
from .predictor import Builder, Leading, Predictor


@stored("cox_outcome")
@dataclass(frozen=True)
class CoxOutcome:
    """A predictor whose first parameter is an intercept, there only to centre the others."""

    name: str
    predictor: Predictor

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.predictor,)


@dataclass(frozen=True)
class CoxSpec:
    name: str
    formula: Formula

    @property
    def links(self) -> list[Link]:
        return []

    def build(self, builder: Builder, sample: Sample) -> CoxOutcome:
        rows = sample.records[self.name].row
        leading = Leading([("baseline", "Intercept")], np.ones((len(rows), 1)))
        table = sample.table.take(rows)
        return CoxOutcome(
            self.name,
            builder.predictor(self.name, self.formula, table, None, 0.0 * rows, leading=leading)[0],
        )


def frailty_blueprint(arguments: Any, frame: Frame, reserved: Sequence[str]) -> Blueprint:
    check_choice("correlation", arguments.correlation, ("ar1", "shared", "independent"))
    check_choice("ties", arguments.ties, ("breslow", "efron"))
    formula = parse_right_side(arguments.formula)
    formula.require_linear()
    strata = tuple(dict.fromkeys([*_as_list(arguments.strata), *formula.strata]))
    named = _named_levels(arguments, frame)
    is_serial = arguments.subject is not None and arguments.correlation != "shared"
    formula = _with_intercepts(formula, named, is_serial)

    groupings = [*formula.groupings, *named]
    levels = outermost_first(groupings, frame.ids(groupings), np.arange(len(frame)))
    if arguments.subject is not None:
        levels = tuple(sorted(levels, key=lambda level: level.name == named[-1].name))
    free = free_columns(frame, groupings, (*strata, arguments.order, *reserved))
    formula = replace(formula.expand(free), strata=())
    roles = FrailtyRoles(
        covariates=tuple(formula.variables),
        groupings=levels,
        serial=is_serial,
        order=arguments.order if is_serial else None,
        strata=Grouping(":".join(strata), strata) if strata else None,
        efron=arguments.ties == "efron",
    )
    with_effects = {grouping.name for grouping in formula.groupings}
    return Blueprint(
        [CoxSpec("survival", formula)],
        roles,
        [level for level in levels if level.name in with_effects],
        main=["survival"],
        facts={
            "Formula": arguments.formula,
            "Frailty": arguments.correlation if arguments.subject else "none",
        },
        ratios={"survival": "hazard ratio"},
    )


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _named_levels(arguments: Any, frame: Frame) -> list[Grouping]:
    """Return the levels that `cluster` and `subject` name, outermost first."""
    clusters = _as_list(arguments.cluster)
    levels = [Grouping(name, tuple(clusters[: k + 1])) for k, name in enumerate(clusters)]
    subject = arguments.subject
    if subject is not None and (subject in frame.names or "/" not in subject):
        levels.append(Grouping(subject, (subject,)))
    elif subject is not None:
        levels.append(read_groupings(subject, subject)[-1])
    if len({level.name for level in levels}) < len(levels):
        raise ValueError(
            f"cluster and subject must name different columns, not {arguments.cluster!r} and {subject!r}."
        )
    return levels


def _with_intercepts(formula: Formula, levels: list[Grouping], is_serial: bool) -> Formula:
    """Give each level a random intercept, unless the formula or the serial frailties do."""
    given = {bar.grouping.name for bar in formula.bars if INTERCEPT in bar.terms}
    if is_serial and levels[-1].name in given:
        raise ValueError(
            f"The frailties already hold an intercept of {levels[-1].name}; "
            'write (0 + x | ...) or use correlation="shared".'
        )
    wanting = levels[:-1] if is_serial else levels
    implied = [Bar((INTERCEPT,), level, False) for level in wanting if level.name not in given]
    return replace(formula, bars=(*implied, *formula.bars))
