"""Private modules may move, so no pickle names one."""

import io
import pickle

import pytest
from six_models import SIX

from mixedsurv import GeneralHazard, MultiOutcomeModel, Outcome
from mixedsurv.families import UserFamily, UserHazard
from mixedsurv.model_selection import ClusterKFold, LaterVisitsSplit, RepeatedClusterKFold
from mixedsurv.preprocessing import SubjectFeatures


def log_density(y, eta):
    return -((y - eta) ** 2) / 2


def log_hazard(t, eta):
    return eta + 0 * t


class UsersSplitter(ClusterKFold):
    pass


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("mixedsurv") or "._" not in module
        return super().find_class(module, name)


PUBLIC = [
    *(case.model() for case in SIX),
    Outcome("y ~ x", "poisson", name="count"),
    UserFamily(log_density),
    UserHazard(log_hazard=log_hazard),
    Outcome("y ~ x", UserFamily(log_density)),
    MultiOutcomeModel([Outcome("y ~ x", UserFamily(log_density))]),
    GeneralHazard("x", baseline=UserHazard(log_hazard=log_hazard)),
    ClusterKFold("id", 3),
    RepeatedClusterKFold("id", 3),
    LaterVisitsSplit("id", "time", 2),
    UsersSplitter("id"),
    SubjectFeatures(SIX[3].model()),
]


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: type(item).__name__)
def test_a_pickle_names_no_private_module(item, protocol):
    restored = PublicUnpickler(io.BytesIO(pickle.dumps(item, protocol))).load()
    assert type(restored) is type(item) and repr(restored) == repr(item)
