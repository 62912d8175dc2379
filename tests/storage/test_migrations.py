"""Models of format 1 that its fixtures do not cover."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from six_models import SIX

from mixedsurv import GeneralHazard

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format1"
HAZARD = SIX[0]


class RawState:
    def __setstate__(self, state):
        self.state = state


class RawUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        return RawState if module == "mixedsurv" else super().find_class(module, name)


def restore(state):
    model = GeneralHazard.__new__(GeneralHazard)
    model.__setstate__(state)
    return model


def in_format_1(model):
    """Return the model's state with the degrees of freedom in each level's rule."""
    state = model.__getstate__() | {"format_version": 1}
    fit = state["attributes"]["_state"]
    for level, rule in zip(fit["model"]["levels"], fit["plan"]["rules"], strict=True):
        rule["df"] = level.pop("distribution").get("df")
    return state


@pytest.mark.parametrize("distribution", ["t", {"arm": "t"}, {"id": "t"}], ids=str)
def test_t_effects_move_from_the_rule_to_their_level(clean, distribution):
    formula = "x + (1 | id)" if distribution == "t" else "x + (1 | arm) + (1 | id)"
    data = clean.assign(arm=clean.id // 5)
    data["gap"] *= np.exp(data.arm % 3)
    model = HAZARD.fit(data, formula=formula, random_distribution=distribution, random_df=4)
    migrated, y = restore(in_format_1(model)), HAZARD.target(data)
    assert migrated.log_likelihood(data, y) == model.log_likelihood(data, y)
    pd.testing.assert_frame_equal(
        migrated.predict_survival_function(data[:5], [1, 2], effects="marginal"),
        model.predict_survival_function(data[:5], [1, 2], effects="marginal"),
    )
    np.testing.assert_array_equal(
        migrated.simulate(data, random_state=0), model.simulate(data, random_state=0)
    )


def test_a_released_state_with_degrees_of_freedom_has_t_effects():
    with open(FORMAT_1 / "hazard.pkl", "rb") as file:
        state = RawUnpickler(file).load().state
    (rule,) = state["attributes"]["_state"]["plan"]["rules"]
    assert state["format_version"] == 1 and rule["df"] is None
    rule["df"] = 4.0
    migrated, data = restore(state), pd.read_csv(FORMAT_1 / "data.csv")

    held = migrated.params_.to_dict()
    expected = HAZARD.model(random_distribution="t", random_df=4, fixed=held)
    y = HAZARD.target(data)
    value = expected.fit(data, y).log_likelihood(data, y, accurate=True)
    assert migrated.log_likelihood(data, y, accurate=True) == pytest.approx(value, abs=0.01)
    assert abs(value - migrated.log_likelihood_) > 0.1  # that of the normal effects
