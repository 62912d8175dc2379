"""Time and peak memory of large fits, each in a new process.

python benchmarks/scale.py [CASE ...]
"""

import resource
import subprocess
import sys
import time

import numpy as np

from mixedsurv import LMEIOU, MultilevelFrailtyAR1, Surv
from mixedsurv.datasets import make_iou, make_recurrent


def ar1(n_rows):
    X, y = make_recurrent(n_rows // 4, n_clusters=50, follow_up=np.inf, random_state=0)
    model = MultilevelFrailtyAR1(subject="id", cluster="center", order="episode")
    return model, X, Surv(np.minimum(y["time"], 2.0), y["time"] < 2.0)


def iou(n_subjects, n_visits=None):
    model = LMEIOU("log(time) + sqrt(time) + female + low_cd4 + (1 | id)", time="time")
    return model, *make_iou(n_subjects, n_visits=n_visits, random_state=0)


CASES = {
    "ar1_frailty": (ar1, [20_000, 200_000]),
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
