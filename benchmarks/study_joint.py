"""Bias and coverage of the joint model with Cox's baseline."""

from study import n_replicates, print_recovery, replicate

from mixedsurv import JointLongSurv
from mixedsurv.datasets import make_joint


def cox_baseline(seed):
    X, y = make_joint(300, random_state=seed)
    marker = "marker ~ time + (1 + time | id)"
    return JointLongSurv(marker, time="time", baseline="cox").fit(X, y)


if __name__ == "__main__":
    n = n_replicates(__doc__, default=500)
    truth = {("survival", "value(marker)"): 0.8, ("survival", "trt"): -0.5}
    print_recovery("Cox's baseline, 300 subjects", replicate(cox_baseline, n), truth)
