"""An outcome's predictor: a formula bound to parameters and random effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from typing import Protocol

import numpy as np

from .._algebra.expression import Affine, Expression, add, multiply
from .._data.frame import Table
from .._formula.design import Design
from .._formula.parse import Formula
from .._formula.scaling import spanning_weights, whitening
from .._formula.terms import INTERCEPT, Latent, Link, NamedEffect
from .._storage import stored
from .._typing import Array
from .levels import LevelBuilder
from .parameters import Parameters
from .smooth import (
    CurveDesign,
    Magnitude,
    MainEffect,
    Smooth,
    SmoothBuilder,
    smooth_expressions,
    unpenalized_columns,
)
from .steps import RoughFactor, is_smooth

_STANDARD = Magnitude(0.0, 1.0)


class Context(Protocol):
    """The model around a predictor."""

    def effect(self, level: str, name: str) -> int:
        """Return an effect's position among all effects."""

    def breaks(self, outcome: str, table: Table, start: Array, stop: Array) -> Array:
        """Return (rows, m) times among which are an outcome's steps and kinks in each interval."""

    def link(self, link: Link, table: Table, time: Array | None) -> Expression:
        """Return a feature of another outcome for the rows of `table`."""


@stored("column_group")
@dataclass(frozen=True)
class ColumnGroup:
    """Design columns that multiply the same latent factors, less `center`.

    ``columns @ basis`` has a parameter for each of its columns, or with none is summed as it is.
    """

    latents: tuple[Latent, ...]
    columns: Array
    basis: Array
    parameters: Array
    center: float = 0.0


@stored("random_part")
@dataclass(frozen=True)
class RandomPart:
    """The design of a bar term; ``design @ basis`` multiplies the engine's effects."""

    design: Design | CurveDesign
    level: str
    effects: tuple[str, ...]
    basis: Array


@stored("predictor")
@dataclass(frozen=True)
class Predictor:
    """The first group is the plain covariates, led by `n_leading` columns of a baseline."""

    design: Design
    groups: tuple[ColumnGroup, ...]
    random: tuple[RandomPart, ...]
    time: str | None
    n_leading: int
    center: float
    unit: float
    smooths: tuple[Smooth, ...] = ()

    @property
    def designs(self) -> list[Design]:
        random = [part.design for part in self.random]
        designs = [self.design, *(d if isinstance(d, Design) else d.source for d in random)]
        return designs + [design for smooth in self.smooths for design in smooth.designs]

    @cached_property
    def rough_factors(self) -> list[RoughFactor]:
        """The functions of time that may have steps or kinks."""
        return [
            RoughFactor(design, factor, str(self.time))
            for design in self.designs
            for factor in dict.fromkeys(f for term in design.terms for f in term)
            if self.time in factor.variables and not is_smooth(factor)
        ]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for design in self.designs for name in design.variables))

    @property
    def dropped_columns(self) -> list[str]:
        designs = [self.design, *(part.design for part in self.random)]
        return [name for d in designs if isinstance(d, Design) for name in d.dropped_columns]

    @property
    def links(self) -> list[Link]:
        plain = [x for group in self.groups for x in group.latents if isinstance(x, Link)]
        return plain + [link for smooth in self.smooths for link in smooth.links]

    @property
    def coefficients(self) -> Array:
        """The places of the parameters that are neither a baseline's nor a smooth's."""
        return np.concatenate([group.parameters for group in self.groups])[self.n_leading :]

    @property
    def parameters(self) -> Array:
        places = [group.parameters for group in self.groups]
        return np.concatenate(places + [smooth.parameters for smooth in self.smooths])

    def leading(self, columns: Array) -> Affine:
        """Return the baseline's part, given its columns."""
        plain = self.groups[0]
        return Affine.fixed(columns @ plain.basis[: self.n_leading], plain.parameters)

    def expression(self, context: Context, table: Table, time: Array | None) -> Expression:
        """Return the predictor, without the baseline, for the rows of `table` at `time`."""
        table = table.with_column(self.time, time)
        design, ones = self.design.matrix(table), np.ones(table.n_rows)
        summands: list[Expression] = [Affine.known(self.center * ones)]

        @cache
        def latent(factor: Latent) -> Expression:
            if isinstance(factor, Link):
                return context.link(factor, table, time)
            return Affine.random(ones[:, None], [context.effect(factor.grouping.name, factor.name)])

        for group in self.groups:
            basis = group.basis[len(group.basis) - len(group.columns) :]
            columns = design[:, group.columns] @ basis
            summand: Expression = (
                Affine.fixed(columns, group.parameters)
                if len(group.parameters)
                else Affine.known(columns.sum(axis=1))
            )
            if group.latents:
                product = reduce(multiply, map(latent, group.latents))
                summand = multiply(summand, add(product, Affine.known(-group.center * ones)))
            summands.append(summand)
        for part in self.random:
            effects = [context.effect(part.level, name) for name in part.effects]
            summands.append(Affine.random(part.design.matrix(table) @ part.basis, effects))
        return add(*summands, *smooth_expressions(self.smooths, table, latent))


@dataclass(frozen=True)
class Leading:
    """Columns that a baseline puts in place of the intercept."""

    names: Sequence[tuple[str, str]]
    columns: Array


@dataclass
class Builder:
    """What a model's outcomes share while it is being put together."""

    levels: LevelBuilder
    name_outcomes: bool
    time_unit: float = 1.0
    parameters: Parameters = field(default_factory=Parameters)
    magnitudes: dict[Link, Magnitude] = field(default_factory=dict)

    def describe(
        self, outcome: str, value: Magnitude = _STANDARD, eta: Magnitude = _STANDARD
    ) -> None:
        """Record the typical values of an outcome's mean and of its predictor."""
        self.magnitudes[Link("value", outcome)] = value
        self.magnitudes[Link("predictor", outcome)] = eta
        for kind, power in (("slope", -1), ("curvature", -2), ("area", 1)):
            size = np.hypot(value.center, value.size) if kind == "area" else value.size
            self.magnitudes[Link(kind, outcome)] = Magnitude(0.0, size * self.time_unit**power)

    def predictor(
        self,
        part: str,
        formula: Formula,
        table: Table,
        time: str | None,
        guess: Array,
        *,
        leading: Leading | None = None,
        standardize: bool = False,
        prefix: str = "",
        running: bool = False,
    ) -> tuple[Predictor, Array]:
        """Bind a formula, starting from the least-squares fit to `guess`; return its residuals too.

        With `standardize` the predictor takes its centre and unit from `guess`. With `running`,
        `time` is that of a hazard.
        """
        terms = formula.terms
        if leading is not None and INTERCEPT not in terms:
            terms = (INTERCEPT, *terms)  # the baseline holds it, and factors are coded against it
        design, matrix = Design.fit(terms, table, drop_empty_cells=True)
        by_latents, offsets = _group_columns(design, drop_intercept=leading is not None)
        guess = guess - matrix[:, offsets].sum(axis=1)
        leading = leading or Leading([], np.zeros((table.n_rows, 0)))

        def names(columns: list[int]) -> list[tuple[str, str]]:
            return [(part, prefix + design.names[k]) for k in columns]

        own = by_latents.pop((True, ()), [])
        plain = np.hstack([leading.columns, matrix[:, own]])
        labels = [*leading.names, *names(own)]
        white = whitening(plain, [term for _, term in labels], f"the formula for {part!r}")
        constant = spanning_weights(plain, white, np.ones(len(plain))) if standardize else None
        center = 0.0 if constant is None else float(guess.mean())
        unit = float(guess.std()) or 1.0 if standardize else 1.0
        start = (plain @ white).T @ (guess - center) / len(plain)
        residuals = guess - center - plain @ white @ start
        shift = 0.0 if constant is None else center * constant
        places = self.parameters.add(labels, unit * white, shift=shift, start=start / unit)
        groups = [ColumnGroup((), np.array(own, int), unit * white, places)]
        if offsets:
            groups.append(
                ColumnGroup((), np.array(offsets), np.eye(len(offsets)), np.zeros(0, int))
            )

        sd = 0.7 * float(residuals.std()) / unit if standardize else 0.5
        for (estimated, latents), columns in by_latents.items():
            values, labels = matrix[:, columns], names(columns)
            middle, size, effect_unit = self._magnitude(
                latents, unit / np.sqrt((values**2).mean()), sd
            )
            if not estimated:
                basis = effect_unit * np.eye(len(columns))
                groups.append(ColumnGroup(latents, np.array(columns), basis, np.zeros(0, int)))
                continue
            basis = (
                unit / size * whitening(values, [t for _, t in labels], f"the formula for {part!r}")
            )
            is_loading = any(isinstance(latent, NamedEffect) for latent in latents)
            own_places = self.parameters.add(labels, basis / effect_unit, start=0.5 * is_loading)
            # Centring a link moves the plain coefficients, if they can absorb it.
            absorbed = spanning_weights(plain, white, values) if middle else None
            if absorbed is not None:
                self.parameters.transform[np.ix_(places, own_places)] = -middle * absorbed @ basis
            middle = 0.0 if absorbed is None else middle
            groups.append(ColumnGroup(latents, np.array(columns), basis, own_places, middle))

        mains = [
            MainEffect(design.factors(column), matrix[:, column], int(place))
            for group in groups
            # From the end, because a baseline's parameters lead the first group.
            for column, place in zip(group.columns[::-1], group.parameters[::-1], strict=False)
        ]
        smoother = SmoothBuilder(
            self.parameters, self.magnitudes, table, time if running else None, unit, mains
        )
        shared = [term.margins for term in formula.smooths if not term.by]
        smooths = tuple(
            smooth
            for term in formula.smooths
            for smooth in smoother.build(term, part, prefix, term.margins in shared)
        )
        random = tuple(self._bars(part, formula, table, unit, sd, prefix))
        built = Predictor(
            design, tuple(groups), random, time, len(leading.names), center, unit, smooths
        )
        if smooths:
            self._check_smooths(built, leading, table, part)
        return built, residuals

    def _check_smooths(
        self, predictor: Predictor, leading: Leading, table: Table, part: str
    ) -> None:
        """Refuse a smooth whose straight part repeats other terms, as in ``x + s(x)``."""
        rng, design = np.random.default_rng(0), predictor.design.matrix(table)

        @cache
        def stand_in(latent: Latent) -> Array:
            own = self.magnitudes[latent] if isinstance(latent, Link) else _STANDARD
            return rng.normal(own.center, own.size, table.n_rows)

        columns, names = [leading.columns], [term for _, term in leading.names]
        for group in predictor.groups:
            if len(group.parameters):
                product = reduce(np.multiply, map(stand_in, group.latents), np.ones(table.n_rows))
                columns.append(design[:, group.columns] * product[:, None])
                names += [predictor.design.names[k] for k in group.columns]
        for smooth in predictor.smooths:
            columns.append(unpenalized_columns(smooth, table, stand_in))
            names += [smooth.name[1]] * columns[-1].shape[1]
        whitening(np.hstack(columns), names, f"the formula for {part!r} (a smooth includes a line)")

    def _magnitude(
        self, latents: tuple[Latent, ...], unit: float, sd: float
    ) -> tuple[float, float, float]:
        """Return the centre and size of the product of links, and the unit of the named effects."""
        links = [self.magnitudes[latent] for latent in latents if isinstance(latent, Link)]
        effect_unit = 1.0
        for latent in latents:
            if isinstance(latent, NamedEffect):
                effect_unit *= self.levels.add_named(latent.grouping.name, latent.name, unit, sd)
        if len(links) == len(latents) == 1:
            return links[0].center, links[0].size, effect_unit
        return 0.0, float(np.prod([np.hypot(own.center, own.size) for own in links])), effect_unit

    def _bars(
        self, part: str, formula: Formula, table: Table, unit: float, sd: float, prefix: str
    ) -> list[RandomPart]:
        parts, owned = [], f"{part}." * self.name_outcomes + prefix
        for bar in filter(lambda own: own.terms, formula.bars):
            design, matrix = Design.fit(
                bar.terms, table, drop_empty_cells=True, reserved=["Intercept"]
            )
            owner = f"the random effects of {bar.grouping.name!r}"
            basis = unit * whitening(matrix, design.names, owner)
            shared = self.levels.correlates(double_bar=not bar.correlated)
            if not shared:  # mixing the columns would change which effects are independent
                basis = np.diag(unit / np.sqrt((matrix**2).mean(axis=0)))
            effects = tuple(owned + name for name in design.names)
            self.levels.add_bar(bar.grouping.name, effects, basis, part, shared, sd)
            parts.append(RandomPart(design, bar.grouping.name, effects, basis))
        for level, term in ((b.grouping.name, t) for b in formula.bars for t in b.smooths):
            curve = CurveDesign.fit(term, table)
            effects = self.levels.add_curve(level, owned + term.label, curve.roughness, unit, sd)
            parts.append(RandomPart(curve, level, effects, unit * np.eye(len(effects))))
        return parts


def _group_columns(
    design: Design, drop_intercept: bool
) -> tuple[dict[tuple[bool, tuple[Latent, ...]], list[int]], list[int]]:
    """Sort columns by whether they have a coefficient and by their latent factors; offsets apart."""
    groups: dict[tuple[bool, tuple[Latent, ...]], list[int]] = {}
    offsets = []
    for column in range(len(design.names)):
        factors = design.factors(column)
        latents = tuple(sorted((f.latent for f in factors if f.latent), key=repr))
        if any(factor.is_offset for factor in factors):
            if len(factors) > 1:
                raise ValueError(
                    f"In {design.names[column]!r}, an offset must be a term of its own."
                )
            offsets.append(column)
        elif not (drop_intercept and factors == INTERCEPT):
            estimated = all(latent.loaded for latent in latents if isinstance(latent, NamedEffect))
            groups.setdefault((estimated, latents), []).append(column)
    return groups, offsets
