"""Time and peak memory of large fits, each in a new process.

python benchmarks/scale.py [CASE ...]
"""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from cases import gaussian_markers, joint_problem

from mixedsurv import LMEIOU, GeneralHazard, JointLongSurv, MultilevelFrailtyAR1, Surv
from mixedsurv.datasets import load_pbc, make_iou, make_joint, make_recurrent


def ar1(n_rows, **settings):
    X, y = make_recurrent(n_rows // 4, n_clusters=50, follow_up=np.inf, random_state=0)
    model = MultilevelFrailtyAR1(subject="id", cluster="center", order="episode", **settings)
    return model, X, Surv(np.minimum(y["time"], 2.0), y["time"] < 2.0)


def iou(n_subjects, n_visits=None):
    model = LMEIOU("log(time) + sqrt(time) + female + low_cd4 + (1 | id)", time="time")
    return model, *make_iou(n_subjects, n_visits=n_visits, random_state=0)


def three_levels(n_rows):
    X, y = make_recurrent(
        n_rows // 4, n_clusters=n_rows // 500, phi=1.0, follow_up=np.inf, random_state=0
    )
    return (
        GeneralHazard("x + z + (1 | center/id)"),
        X,
        Surv(np.minimum(y["time"], 2.0), y["time"] < 2.0),
    )


def five_markers(n_effects):
    """Three Gaussian markers with four effects each, two binary ones with two, and two causes."""
    curved = [
        f"{name} ~ rcs(year, 3) + (rcs(year, 3) | id)"
        for name in ("log_bili", "albumin", "log_ast")
    ]
    binary = {"hepato": "bernoulli", "spiders": "bernoulli"}
    links = (
        "value(log_bili) + value(albumin) + value(log_ast) + predictor(hepato) + predictor(spiders)"
    )
    markers = curved + [f"{name} ~ year + (1 + year | id)" for name in binary]
    pbc = load_pbc()
    return (
        JointLongSurv(markers, survival=links, time="year", family=binary),
        pbc,
        Surv(pbc.years, pbc.status),
    )


def registry(n_subjects, **settings):
    """Four visits per subject on average, and ten covariates in both the marker and the hazard."""
    X, y = make_joint(n_subjects, n_covariates=9, n_visits=7, random_state=0)
    return JointLongSurv("marker ~ time + . + (1 + time | id)", time="time", **settings), X, y


def crossed(n_rows):
    """Ten rows per patient, each with one of 2,000 doctors."""
    rng = np.random.default_rng(0)
    sizes = {"patient": n_rows // 10, "doctor": 2000}
    X = pd.DataFrame({name: rng.integers(size, size=n_rows) for name, size in sizes.items()})
    X["x"] = rng.normal(size=n_rows)
    effects = sum(rng.normal(0, 0.5, size)[X[name]] for name, size in sizes.items())
    y = rng.normal(X.x + effects)
    return LMEIOU("x + (1 | patient) + (1 | doctor)", process=None), X, y


CASES = {
    "joint": (registry, [15_000, 150_000, 1_000_000]),
    "joint_two_threads": (lambda n: registry(n, n_jobs=2), [150_000]),
    "three_level_royston_parmar": (three_levels, [5_000, 50_000]),
    "five_markers_effects": (five_markers, [16]),
    "gaussian_markers": (lambda n: joint_problem(gaussian_markers(n)), [10, 20]),
    "six_markers": (lambda n: joint_problem(gaussian_markers(6, n)), [10_000, 100_000]),
    "ar1_frailty": (ar1, [20_000, 200_000]),
    "ar1_npmle": (lambda n: ar1(n, method="npmle"), [20_000, 200_000]),
    "joint_cox": (
        lambda n: joint_problem(gaussian_markers(1, n), baseline="cox"),
        [20_000, 200_000],
    ),
    "crossed": (crossed, [1_000_000]),
    "iou_subjects": (iou, [2_000, 20_000]),
    "iou_series_length": (lambda n: iou(20, n), [500, 5_000]),
}


def work(name, size):
    model, X, y = CASES[name][0](size)
    start = time.perf_counter()
    assert model.fit(X, y).converged_
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"| {name} | {size:,} | {len(X):,} | {seconds:.1f} | {peak / 1024:.0f} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        work(sys.argv[2], int(sys.argv[3]))
    else:
        print("| fit | size | rows | seconds | MB |\n" + "| --- " * 5 + "|", flush=True)
        for name in sys.argv[1:] or CASES:
            for size in CASES[name][1]:
                subprocess.run([sys.executable, __file__, "--worker", name, str(size)], check=True)
