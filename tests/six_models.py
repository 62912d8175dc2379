"""One small model of each estimator on one table, for the tests that hold for all six."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedsurv import (
    LMEIOU,
    GeneralHazard,
    JointLongSurv,
    LogGammaBivariateLME,
    MultilevelFrailtyAR1,
    MultiOutcomeModel,
    Outcome,
    Surv,
)
from mixedsurv.datasets import make_joint

NAMES = {name: name for name in ("id", "time", "x", "arm", "flag", "marker")}


def table():
    """Visits with a marker, the subject's exit (`stop`, `died`), and a gap time to an infection."""
    X, y = make_joint(50, n_covariates=1, n_visits=5, association=1.0, random_state=4)
    rng, subject = np.random.default_rng(0), X.id.to_numpy() - 1
    gap = rng.exponential(np.exp(rng.normal(size=50)[subject] - 0.5 * X.trt))
    columns = {
        "id": X.id,
        "visit": X.groupby("id").cumcount() + 1,
        "time": X.time,
        "x": X.x1,
        "arm": np.array(["a", "b", "c"])[subject % 3],
        "flag": X.trt,
        "marker": X.marker,
        "stop": y["time"],
        "died": 1 * y["event"],
        "gap": np.minimum(gap, 3) + 1 / 64,
        "infected": 1 * (gap < 3),
    }
    data = pd.DataFrame(columns)
    reals = data.select_dtypes(float).columns
    data[reals] = (data[reals] * 64).round() / 64  # exact in single precision, and with ties
    return data


@dataclass(frozen=True)
class Case:
    name: str

    def model(self, names=NAMES, **settings):
        id_, time, x, arm, flag, marker = (
            f"`{own}`" if own not in NAMES else own for own in names.values()
        )
        fixed, line = f"{x} + {arm} + {flag}", f"{time} + (1 | {id_})"
        models = {
            "hazard": lambda: GeneralHazard(f"{fixed} + (1 | {id_})", baseline="weibull"),
            "frailty": lambda: MultilevelFrailtyAR1(fixed, subject=names["id"], order="visit"),
            "joint": lambda: JointLongSurv(
                f"{marker} ~ {line}", survival=f"{fixed} + value({marker})", time=names["time"]
            ),
            "iou": lambda: LMEIOU(f"{fixed} + {line}", time=names["time"]),
            "log_gamma": lambda: LogGammaBivariateLME(f"{fixed} + {line}"),
            "multi": lambda: MultiOutcomeModel(
                [
                    Outcome(f"{marker} ~ {fixed} + {line}"),
                    Outcome(f"Surv(gap, infected) ~ {x} + (1 | {id_})", "weibull"),
                ]
            ),
        }
        return models[self.name]().set_params(**settings)

    def target(self, data, names=NAMES, **options):
        if self.name in ("iou", "log_gamma"):
            return data[names["marker"]]
        time, event = ("stop", "died") if self.name == "joint" else ("gap", "infected")
        return None if self.name == "multi" else Surv(data[time], data[event], **options)

    def fit(self, data, sample_weight=None, **settings):
        return self.model(**settings).fit(data, self.target(data), sample_weight)


SIX = [Case(name) for name in ("hazard", "frailty", "joint", "iou", "log_gamma", "multi")]
