"""From a list of `Outcome` to what the engine builds, and the columns that each one needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.frame import Frame
from .._data.hierarchy import Grouping, outermost_first
from .._data.messages import check_choice
from .._formula.parse import Formula
from .._storage import stored
from ..families import UserFamily, UserHazard
from .baselines import ACCELERATED, PROPORTIONAL
from .distributions import MEASURED
from .measured import MeasuredSpec
from .model import in_link_order
from .outcome import Outcome
from .responses import Response, ordered_labels
from .survival import SurvivalSpec


@stored("multi_roles")
@dataclass(frozen=True)
class MultiRoles:
    responses: tuple[Response, ...]
    groupings: tuple[Grouping, ...]


def _response(frame: Frame, outcome: Outcome, formula: Formula) -> Response:
    """Read an outcome's left side, and check that its family and options suit it."""
    response, family = Response.parse(formula.response, outcome.name), outcome.family
    argument = f"For the outcome {response.name!r}, family"
    if not isinstance(family, UserHazard if response.is_survival else UserFamily):
        check_choice(
            argument, family, PROPORTIONAL + ACCELERATED if response.is_survival else MEASURED
        )
    check_choice("truncation", outcome.truncation, ("conditional", "marginal"))
    if (family == "binomial") != ("trials" in response.columns) or (family == "null") == bool(
        response.columns
    ):
        raise ValueError(
            f'{argument}={family!r} does not suit the response {formula.response!r}. "binomial" goes with '
            'Binomial(successes, trials), and only "null" has no response.'
        )
    if outcome.expected_hazard and not response.is_survival:
        raise ValueError(
            f"expected_hazard needs a survival outcome, which {response.name!r} is not."
        )
    extra = {"weight": outcome.weights, "expected": outcome.expected_hazard}
    labels = (
        ordered_labels(frame, response.columns["response"], family)
        if "response" in response.columns
        else None
    )
    columns = response.columns | {role: name for role, name in extra.items() if name}
    return replace(
        response, columns=columns, labels=labels, marginal_entry=outcome.truncation == "marginal"
    )


def interpret(
    frame: Frame, outcomes: Sequence[Outcome], reserved: list[str]
) -> tuple[list[Any], MultiRoles]:
    formulas = [
        [Formula.parse(text) for text in (o.formula, o.dispersion) if text is not None]
        for o in outcomes
    ]
    responses = [
        _response(frame, outcome, own[0]) for outcome, own in zip(outcomes, formulas, strict=True)
    ]
    groupings = [grouping for own in formulas for formula in own for grouping in formula.groupings]
    keys = [key for grouping in groupings for key in grouping.keys]
    levels = outermost_first(
        groupings, {key: frame.labels(key) for key in keys}, np.arange(len(frame))
    )
    taken = {
        *reserved,
        *keys,
        *(o.time for o in outcomes),
        *(c for r in responses for c in r.sources(frame)),
    }
    formulas = [
        [f.expand([name for name in frame.names if name not in taken]) for f in own]
        for own in formulas
    ]
    specs: list[Any] = []
    for outcome, response, (formula, *rest) in zip(outcomes, responses, formulas, strict=True):
        name, dispersion = response.name, rest[0] if rest else None
        specs.append(
            SurvivalSpec(
                name,
                name,
                formula,
                outcome.time,
                outcome.family,
                outcome.df,
                outcome.knots,
                dispersion,
            )
            if response.is_survival
            else MeasuredSpec(name, formula, outcome.time, outcome.family, dispersion)
        )
    reached: dict[str, list[Any]] = {}
    for spec in in_link_order(specs):
        reached[spec.name] = [
            spec,
            *(other for link in spec.links for other in reached[link.outcome]),
        ]
    return specs, MultiRoles(tuple(_with_needs(r, reached, levels) for r in responses), levels)


def _with_needs(
    response: Response, reached: Mapping[str, list[Any]], levels: Sequence[Grouping]
) -> Response:
    """Add the columns that an outcome's records need, its own and those of what it links to."""
    specs = reached[response.name]
    own, clock = specs[0], response.is_survival or specs[0].time is not None

    def formulas(spec: Any) -> list[Formula]:
        return [spec.formula, *filter(None, [spec.dispersion])]

    def variables(spec: Any) -> list[str]:
        # An outcome with a time of its own lends it to those that it links to.
        return [
            name for f in formulas(spec) for name in f.variables if name != spec.time or not clock
        ]

    direct = variables(own) + ([own.time] if own.time and not response.is_survival else [])
    borrowed = [name for spec in specs[1:] for name in variables(spec) if name not in direct]
    for spec in specs:
        for link in spec.links:
            linked = reached[link.outcome][0]
            if link.kind not in ("value", "predictor") and (linked.time is None or not clock):
                raise ValueError(
                    f"{link.kind}({link.outcome}) needs time= on both {link.outcome!r} and {own.name!r}."
                )
    used = {g.name for spec in specs for f in formulas(spec) for g in f.groupings}
    depth = max(
        (k + 1 for k, level in enumerate(levels) if level.name in used), default=len(levels[:1])
    )
    return replace(
        response,
        covariates=tuple(dict.fromkeys(direct + borrowed)),
        borrowed=tuple(dict.fromkeys(borrowed)),
        keys=tuple(key for level in levels[:depth] for key in level.keys),
        users=()
        if response.columns
        else tuple(name for name, chain in reached.items() if any(s is own for s in chain[1:])),
    )
