"""How often the bands of a joint model hold a new patient's own true survival."""

import numpy as np
import pandas as pd
from study import n_replicates, print_table, replicate

from mixedsurv import JointLongSurv, Surv

LANDMARKS = (0.0, 1.0, 3.0)
AHEAD = np.array([1.0, 3.0])
VISITS = np.arange(0, 6, 0.5)


class Cohort:
    """Markers are straight lines, and the hazard is ``0.05 exp(-0.5 trt + 0.8 marker)``."""

    def __init__(self, n, rng):
        covariance = [[0.8, 0.05], [0.05, 0.04]]
        self.level, self.slope = rng.multivariate_normal([0.5, 0.15], covariance, n).T
        self.trt = rng.binomial(1, 0.5, n)
        grid = np.linspace(0, 6, 6001)
        alive = self.cumulative_hazard(grid) < rng.exponential(size=(n, 1))
        self.stop = grid[alive.sum(axis=1) - 1] + 1e-3 * rng.uniform(size=n)
        who, visit = np.nonzero(self.stop[:, None] > VISITS)
        time = VISITS[visit]
        marker = rng.normal(self.level[who] + self.slope[who] * time, 0.4)
        self.X = pd.DataFrame({"id": who, "time": time, "trt": self.trt[who], "marker": marker})
        self.y = Surv(self.stop.clip(max=6)[who], self.stop[who] < 6)

    def cumulative_hazard(self, times):
        rate = 0.8 * self.slope[:, None]
        first = 0.05 * np.exp(-0.5 * self.trt + 0.8 * self.level)[:, None]
        return first * np.expm1(rate * times) / rate


def coverage(seed):
    rng = np.random.default_rng(seed)
    seen = Cohort(300, rng)
    new = Cohort(15, rng)
    model = JointLongSurv("marker ~ time + (1 + time | id)", time="time").fit(seen.X, seen.y)
    rows = []
    for landmark in LANDMARKS:
        at_risk = new.stop > landmark
        hazards = new.cumulative_hazard(np.r_[landmark, landmark + AHEAD])[at_risk]
        truth = np.exp(hazards[:, :1] - hazards[:, 1:]).ravel()
        X = new.X[at_risk[new.X.id]]
        found = {"landmark": landmark, "years ahead": np.tile(AHEAD, at_risk.sum())}
        for band in ("subject", "mean"):
            table = model.predict_with_bands(
                X, landmark + AHEAD, landmark=landmark, band=band, random_state=seed
            )
            found[band] = ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
        rows.append(pd.DataFrame(found))
    return pd.concat(rows)


if __name__ == "__main__":
    results = pd.concat(replicate(coverage, n_replicates(__doc__, 100)))
    groups = results.groupby(["landmark", "years ahead"])
    print_table(groups.mean().assign(patients=groups.size()))
