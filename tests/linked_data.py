"""A small joint study, whose marker is noisy enough for a coarse grid to integrate its effects."""

import numpy as np
import pandas as pd

MARKER = "m ~ t + (1 + t | id)"


def visits(n=80, seed=0):
    """Yearly visits with a positive marker `m`, and a `dose` and a `drug` that change."""
    rng = np.random.default_rng(seed)
    level = rng.normal(5, 0.5, n)
    slope = rng.normal(0.1, 0.15, n)
    time = rng.exponential(4 * np.exp(5 - level - 2 * slope))
    subjects = pd.DataFrame(
        {"id": range(n), "end": np.minimum(time, 4.5), "died": time < 4.5, "x": rng.normal(size=n)}
    )
    data = subjects.merge(pd.DataFrame({"t": np.arange(5.0)}), how="cross")
    data["m"] = level[data.id] + slope[data.id] * data.t + rng.normal(0, 0.4, len(data))
    data["dose"] = rng.integers(0, 3, len(data)).astype(float)
    data["drug"] = rng.choice(["a", "b", "c"], len(data))
    return data[data.t < data.end].reset_index(drop=True)


def start_stop(data):
    """Let each visit also open an interval at risk."""
    stop = data.groupby("id").t.shift(-1).fillna(data.end)
    return data.assign(start=data.t, stop=stop, event=1 * (data.died & (stop == data.end)))
