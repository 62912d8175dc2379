"""What the penalties leave of each smooth."""

import numpy as np
import pandas as pd

from ..._spec.model import Model
from ..._typing import Array


def smoothing_table(model: Model, lost: Array, strengths: Array) -> pd.DataFrame:
    """`lost` is the share of a degree of freedom that the penalties take from each parameter."""
    rows = []
    taus = iter(strengths**-0.5)
    for smooth in model.smooths:
        of_smooth = [next(taus) for _ in smooth.penalties] + [np.nan]
        rows.append([len(smooth.parameters) - lost[smooth.parameters].sum(), *of_smooth[:2]])
    names = np.array([smooth.name for smooth in model.smooths], object).reshape(-1, 2)
    index = pd.MultiIndex.from_arrays(list(names.T), names=["part", "term"])
    return pd.DataFrame(rows, index, ["edf", "tau", "tau2"], dtype=float)


def tau_names(model: Model) -> list[tuple[str, str]]:
    return [
        (smooth.name[0], f"{kind}({smooth.name[1]})")
        for smooth in model.smooths
        for kind in ("tau", "tau2")[: len(smooth.penalties)]
    ]
