"""From a joint model's arguments to its outcomes, and the roles of its columns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame
from .._data.hierarchy import combine_codes, outermost_first
from .._data.messages import check_choice, check_count, some
from .._data.target import SurvivalTarget
from .._formula.parse import INTERCEPT, MAX_SMOOTH_SIZE, Factor, Formula, SmoothTerm, quote
from .._typing import Array
from ..families import UserFamily, UserHazard
from .baselines import PROPORTIONAL
from .distributions import FAMILIES
from .measured import MeasuredSpec
from .responses import Response, ordered_labels
from .smooth import SIZE
from .survival import SurvivalSpec
from .visits import JointRoles


def _spread(argument: str, value: Any, default: Any, keys: Sequence[Any]) -> list[Any]:
    """Spread a setting, given once or as a dict, over markers or causes."""
    if not isinstance(value, Mapping):
        return [value] * len(keys)
    if unknown := [key for key in value if key not in keys]:
        raise ValueError(
            f"{argument} has the keys {some(unknown)}, but the model has {some(keys, 9)}."
        )
    return [value.get(key, default) for key in keys]


def _parse(text: Any) -> Formula | None:
    return None if text is None else Formula.parse(text)


def _markers(settings: Any) -> tuple[list[Response], list[MeasuredSpec]]:
    texts = settings.longitudinal
    formulas = [
        Formula.parse(text) for text in (texts if isinstance(texts, list | tuple) else [texts])
    ]
    responses = [Response.parse(formula.response, None) for formula in formulas if formula.response]
    names = [response.name for response in responses if not response.is_survival]
    if not names or len(set(names)) < len(formulas):
        raise ValueError(
            "longitudinal needs one formula per marker, with the marker on its left, as in "
            f"'log_bili ~ year + (1 + year | id)'; got {texts!r}."
        )
    families, specs = _spread("family", settings.family, "gaussian", names), []
    sigmas = _spread("sigma", settings.sigma, None, names)
    for response, formula, family, sigma in zip(responses, formulas, families, sigmas, strict=True):
        if not isinstance(family, UserFamily):
            check_choice(f"For the marker {response.name!r}, family", family, FAMILIES)
        if (family == "binomial") != ("trials" in response.columns):
            raise ValueError(
                f'For the marker {response.name!r}, "binomial" and Binomial(successes, trials) go together.'
            )
        sigma = sigma if family == "gaussian" or isinstance(settings.sigma, Mapping) else None
        specs.append(MeasuredSpec(response.name, formula, settings.time, family, _parse(sigma)))
    return responses, specs


def joint_specs(
    settings: Any, frame: Frame, target: SurvivalTarget, reserved: list[str]
) -> tuple[list[Any], JointRoles]:
    """Interpret the arguments of the estimator `settings`."""
    time, expected = settings.time, settings.expected_hazard
    if not isinstance(time, str):
        raise ValueError('Name the column of visit times, as in time="year".')
    responses, markers = _markers(settings)
    names = [marker.name for marker in markers]
    causes = (
        {f"survival:{code}": code for code in target.causes}
        if len(target.causes) > 1
        else {"survival": None}
    )
    if expected and len(causes) > 1:
        raise ValueError("expected_hazard stands for the other causes, so y must have one cause.")
    hazards = [
        _parse(text) for text in _spread("survival", settings.survival, None, list(causes.values()))
    ]
    formulas = [
        f for f in (*hazards, *(own for m in markers for own in (m.formula, m.dispersion))) if f
    ]
    groupings = [grouping for formula in formulas for grouping in formula.groupings]
    keys = [key for grouping in groupings for key in grouping.keys]
    ids = {key: frame.labels(key) for key in keys}
    levels = outermost_first(groupings, ids, np.arange(len(frame)))
    if not levels:
        raise ValueError(
            f"The markers need random effects of the subject, as in (1 + {time} | id)."
        )
    taken = (
        *keys,
        time,
        expected,
        *reserved,
        *(column for response in responses for column in response.sources(frame)),
    )
    free = [name for name in frame.names if name not in taken]
    markers = [
        MeasuredSpec(
            m.name,
            m.formula.expand(free),
            time,
            m.family,
            m.dispersion and m.dispersion.expand(free),
        )
        for m in markers
    ]
    used = [
        name for m in markers for own in (m.formula, m.dispersion) if own for name in own.variables
    ]
    survivals = []
    baselines = _spread("baseline", settings.baseline, "weibull", list(causes.values()))
    for name, formula, baseline in zip(causes, hazards, baselines, strict=True):
        if not isinstance(baseline, UserHazard):
            check_choice("baseline", baseline, PROPORTIONAL)
        if formula is not None and formula.response is not None:
            raise ValueError(f"The target is y, so leave '{formula.response} ~' out of survival.")
        formula = (
            formula.expand(free) if formula else _default_survival(frame, ids, free, used, names)
        )
        part = name.replace("survival", "baseline", 1)
        if baseline == "spline" and settings.method != "ml":
            baseline, formula = "exponential", _with_smooth_baseline(formula, settings, part)
        survivals.append(
            SurvivalSpec(name, part, formula, time, baseline, settings.df, settings.knots)
        )
    constant = [name for spec in survivals for name in spec.formula.variables] + [expected] * bool(
        expected
    )
    for name in set(constant + used) & set(names):
        raise ValueError(
            f"{name!r} is a marker, so a formula must refer to it as value({quote(name)})."
        )
    roles = JointRoles(
        levels,
        time,
        tuple(names),
        tuple(name for name in dict.fromkeys(used + constant) if name != time),
        tuple(name for name in dict.fromkeys(constant) if name != time),
        settings.truncation,
        causes,
        {m.name: ordered_labels(frame, m.name, m.family) for m in markers},
        {own.name: own.columns["trials"] for own in responses if "trials" in own.columns},
        expected,
    )
    return [*markers, *survivals], roles


def _with_smooth_baseline(formula: Formula, settings: Any, part: str) -> Formula:
    if settings.knots is not None:
        raise ValueError(
            "A penalised baseline has evenly spaced knots. Leave knots out, and set df."
        )
    check_count("df", settings.df, most=MAX_SMOOTH_SIZE - 1)
    term = SmoothTerm((Factor(settings.time, "lookup"),), (max(settings.df + 1, SIZE),), (), part)
    if any(own.factors == term.factors for own in formula.smooths):
        return formula
    return replace(formula, smooths=(*formula.smooths, term))


def events_by_cause(target: SurvivalTarget, roles: JointRoles) -> dict[str, Array]:
    """Mark each survival outcome's events."""
    if len(roles.causes) == 1:
        return {"survival": target.single_cause("the fitted model").event}
    if any(code is True or code not in roles.causes.values() for code in target.causes):
        raise ValueError(
            f"y has the causes {some(target.causes)}, but the fit had {some(roles.causes.values())}. "
            "Build Surv from all the data before splitting them, so that the codes are kept."
        )
    codes = np.array([None, *target.causes], dtype=object)[target.cause]
    return {name: codes == code for name, code in roles.causes.items()}


def _varies(codes: Array, subject: Array) -> bool:
    codes, subject, last = codes[codes >= 0], subject[codes >= 0], np.zeros(subject.max() + 1, int)
    last[subject] = codes
    return bool((last[subject] != codes).any())


def _default_survival(
    frame: Frame,
    ids: Mapping[str, pd.Categorical],
    free: list[str],
    used: list[str],
    markers: list[str],
) -> Formula:
    """Take the columns that are constant within subjects, and each marker's value."""
    subject = combine_codes(ids[key].codes.astype(np.int64) + 1 for key in ids)
    varying = [name for name in free if _varies(pd.factorize(frame.series(name))[0], subject)]
    if ignored := [name for name in varying if name not in used]:
        warnings.warn(
            f"The columns {some(ignored)} vary within subjects and are in no formula, so the model "
            "ignores them. Drop them from X, or give survival= a formula.",
            stacklevel=5,
        )
    factors = [Factor(name, "lookup") for name in free if name not in varying]
    spelled = [quote(name) if name in frame.names else name for name in markers]
    factors += [Factor(f"value({marker})", "python") for marker in spelled]
    text = " + ".join(quote(f.text) if f.kind == "lookup" else f.text for f in factors)
    return Formula(text, None, text, (INTERCEPT, *((factor,) for factor in factors)), ())
