import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from mixedsurv import GeneralHazard, JointLongSurv, Surv
from mixedsurv._formula.bases import fp, restricted_cubic
from mixedsurv._formula.parse import Formula


def test_bars_are_lifted_out_of_the_fixed_terms():
    formula = Formula.parse("`a y` ~ x*z - 1 + (1 + x || site/id) + I(u | v)")
    assert formula.response == "`a y`"
    assert [[f.text for f in term] for term in formula.terms] == [
        ["x"],
        ["z"],
        ["I(u | v)"],
        ["x", "z"],
    ]
    assert [(bar.grouping.keys, bar.correlated) for bar in formula.bars] == [
        (("site",), False),
        (("site", "id"), False),
    ]


@pytest.mark.parametrize(
    "text",
    ["x + (1 | id", "x)", "x + 1 | id", "(1 | id):x", "x:(1 | id)", "x - (1 | id)", "a ~ b ~ c",
     "(| id)", "(1 | id + 2)", "x + `y", "x +", "abs(value(m))"],
)  # fmt: skip
def test_malformed_formulas_are_explained(text):
    with pytest.raises(ValueError, match="Cannot read the formula"):
        Formula.parse(text)


def test_the_restricted_cubic_basis_spans_the_natural_splines():
    knots, x = np.array([0.0, 1.0, 2.5, 4.0]), np.linspace(0, 4, 50)
    natural = CubicSpline(knots, [1, -1, 2, 0], bc_type="natural")
    basis = np.column_stack([np.ones(50), restricted_cubic(x, knots)])
    weights = np.linalg.lstsq(basis, natural(x))[0]
    np.testing.assert_allclose(basis @ weights, natural(x), atol=1e-10)
    np.testing.assert_allclose(
        restricted_cubic(x, knots, True) @ weights[1:], natural(x, 1), atol=1e-10
    )


def test_fractional_polynomials_repeat_with_a_log():
    np.testing.assert_allclose(
        np.ravel(list(fp([2.0], [0, 2, 2]).values())), [np.log(2), 4, 4 * np.log(2)]
    )


@pytest.mark.parametrize(
    "term", ["rcs(age, 3)", "bs(age, 4)", "scale(age)", "C(grade)", "poly(age, 2)"]
)
def test_knots_centres_and_levels_are_those_of_the_fit(gbsg, term):
    model = GeneralHazard(term, baseline="weibull").fit(gbsg, Surv(gbsg.years, gbsg.status))
    np.testing.assert_allclose(model.predict(gbsg.head(2)), model.predict(gbsg)[:2])


def test_categories_get_treatment_contrasts(kidney):
    y = Surv(kidney.time, kidney.status)
    model = GeneralHazard("disease").fit(kidney, y)
    dummies = GeneralHazard().fit(pd.get_dummies(kidney.disease, drop_first=True), y)
    assert list(model.coef_.index) == ["disease[T.GN]", "disease[T.Other]", "disease[T.PKD]"]
    np.testing.assert_allclose(model.coef_, dummies.coef_)


def test_a_named_effect_is_a_random_intercept(kidney):
    y = Surv(kidney.time, kidney.status)
    named, bar = (GeneralHazard(f"age + {term}").fit(kidney, y) for term in ("U[id]", "(1 | id)"))
    assert named.params_["id", "sd(U)"] == pytest.approx(
        bar.params_["id", "sd(Intercept)"], rel=1e-4
    )


@pytest.mark.parametrize(
    ("bar", "covariance", "n_correlations"),
    [("|", "auto", 3), ("||", "auto", 0), ("|", "by_outcome", 1), ("|", "diagonal", 0)],
)
def test_covariance_structures(small_pbc, bar, covariance, n_correlations):
    markers = [f"log_bili ~ year + (1 + year {bar} id)", "albumin ~ year + (1 | id)"]
    model = JointLongSurv(markers, survival="value(log_bili)", time="year", covariance=covariance)
    model.fit(small_pbc, Surv(small_pbc.years, small_pbc.died))
    assert np.count_nonzero(np.triu(model.random_covariance_["id"], 1)) == n_correlations


TOKENS = [
    *[
        "x",
        "id",
        "time",
        "arm",
        "1",
        "0",
        "2",
        ".",
        "+",
        "+",
        "+",
        "-",
        "*",
        ":",
        "/",
        "**",
        "^",
        "~",
        "|",
        "||",
        "(",
        "(",
        ")",
        ")",
        "[",
        "]",
        "{",
        "}",
        ",",
        "=",
        "`",
        "'",
        "é",
        "\\",
        "%",
        "#",
        "$",
    ],
    *[
        "s(",
        "value(",
        "loading(",
        "U[id]",
        "rcs(",
        "bs(",
        "C(",
        "I(",
        "log(",
        "offset(",
        "fp(",
        "k=4",
        "by=arm",
    ],
    *(" ", "\n", "(1 | id)", "s(x)", "(s(time) | id)", "x + ", "arm:"),
]


def random_formulas(seed, n):
    rng = np.random.default_rng(seed)
    return ["".join(rng.choice(TOKENS, rng.integers(1, 7))) for _ in range(n)]


def test_random_text_parses_or_raises_the_parsers_own_error():
    parsed = 0
    for text in random_formulas(0, 3000):
        try:
            Formula.parse(text).expand(["x", "arm"])
            parsed += 1
        except ValueError as error:
            assert str(error).startswith("Cannot read the formula"), text
    assert 100 < parsed < 2000
