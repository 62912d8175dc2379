"""What things cost besides a plain fit: the import, dynamic predictions, a step on Dask, and a seed.

python benchmarks/overheads.py
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from cases import pbc
from scale import registry

from mixedsurv import JointLongSurv, Surv


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def imports():
    with tempfile.TemporaryDirectory() as folder:  # compiled once, as after an install
        environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        for statement in ("import mixedsurv", "from mixedsurv import *"):
            timed = (
                f"a = t(); import sklearn, pandas; b = t(); {statement}; print((t() - b) / (b - a))"
            )
            command = [sys.executable, "-c", f"from time import perf_counter as t; {timed}"]
            shares = [float(subprocess.check_output(command, env=environment)) for _ in range(6)]
            print(f"{statement}: adds {np.median(shares[1:]):.1%} to scikit-learn and pandas")


def predictions():
    model, X, y = registry(10_000)
    model.fit(X, y)
    taken = seconds(lambda: model.predict_survival_function(X, [3, 5, 7], landmark=2))
    print(f"survival of 10,000 subjects at three times: {taken:.1f} s")


def seeds():
    data = pbc(4)
    markers = [f"marker{k} ~ time + (1 + time | id)" for k in range(1, 5)]
    X, y = data.drop(columns=["stop", "event"]), Surv(data.stop, data.event)
    a, b = (
        JointLongSurv(markers, time="time", random_state=seed).fit(X, y).summary()
        for seed in (1, 2)
    )
    gap = ((a - b).estimate / a.std_error).abs().max()
    print(f"four markers, two seeds: estimates differ by up to {gap:.3f} SE")


def dask():
    try:
        from dask import config
        from distributed import Client, LocalCluster
    except ImportError:
        return print("Dask: missing")
    config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    with (
        LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        for n in (300, 300, 150_000):  # the first fit lets the workers import
            (local, X, y), remote = registry(n, n_jobs=2), registry(2, backend="dask")[0]
            here, there = seconds(lambda: local.fit(X, y)), seconds(lambda: remote.fit(X, y))  # noqa: B023
            gap = (local.params_ - remote.params_).abs().max()
            print(
                f"n={n}, {remote.n_iter_} steps: threads {here:.2f} s, Dask {there:.2f} s, gap {gap:.0e}"
            )


if __name__ == "__main__":
    for measure in (imports, predictions, seeds, dask):
        measure()
