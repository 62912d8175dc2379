"""A joint model whose marker has 30% below a limit of detection, against substituting the limit."""

import numpy as np
from study import n_replicates, print_recovery, replicate

from mixedsurv import JointLongSurv
from mixedsurv.datasets import make_joint

LIMIT = 0.55  # 30% of the measurements lie below it
TRUTH = {
    ("survival", "value(marker)"): 0.8,
    ("survival", "trt"): -0.5,
    ("marker", "Intercept"): 1.0,
    ("marker", "time"): 0.2,
    ("marker", "sigma"): 0.4,
}


def both_fits(seed):
    X, y = make_joint(300, random_state=seed)
    below = X.marker < LIMIT
    X = X.assign(marker=X.marker.clip(lower=LIMIT), side=np.where(below, -1, 0))
    censored, substituted = (
        JointLongSurv(
            f"{left} ~ time + (1 + time | id)", survival="trt + value(marker)", time="time"
        ).fit(X, y)
        for left in ("Censored(marker, side)", "marker")
    )
    return censored, substituted, below.mean()


if __name__ == "__main__":
    censored, substituted, shares = zip(*replicate(both_fits, n_replicates(__doc__)), strict=True)
    print(f"300 subjects, {np.mean(shares):.1%} of the measurements below the limit\n")
    print_recovery("Censored(marker, side)", censored, TRUTH)
    print_recovery("The limit substituted", substituted, TRUTH)
