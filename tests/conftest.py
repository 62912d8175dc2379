import sys
from functools import cache

import matplotlib
import pytest
import six_models
from threadpoolctl import threadpool_info, threadpool_limits

from mixedsurv import JointLongSurv, Surv
from mixedsurv.datasets import load_cgd, load_gbsg, load_kidney, load_pbc

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def pbc():
    return load_pbc()


@pytest.fixture(scope="session")
def small_pbc(pbc):
    return pbc[pbc.id <= 60]


@pytest.fixture(scope="session")
def kidney():
    return load_kidney()


@pytest.fixture(scope="session")
def cgd():
    return load_cgd()


@pytest.fixture(scope="session")
def gbsg():
    return load_gbsg()


@pytest.fixture(scope="session")
def pbc_joint(pbc):
    model = JointLongSurv(
        "log_bili ~ year + (1 + year | id)", survival="trt + value(log_bili)", time="year"
    )
    return model.fit(pbc[["id", "year", "trt", "log_bili"]], Surv(pbc.years, pbc.died))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    # The matrices here are small, so more threads only get in each other's way.
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def blas_threads():
    def most_of_any_library():
        return max(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")

    return most_of_any_library


@pytest.fixture(scope="session")
def clean():
    return six_models.table()


@pytest.fixture(scope="session", params=six_models.SIX, ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture(scope="session")
def fit_once(clean):
    """pytest keeps a fixture for one case at a time, and a worker returns to each many times."""
    return cache(lambda case: case.fit(clean))


@pytest.fixture(scope="session")
def fitted(case, fit_once):
    return fit_once(case)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
