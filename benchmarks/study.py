"""What the simulation studies share: running replicates, and tabulating bias and coverage."""

import argparse
import warnings

import pandas as pd
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning


def n_replicates(description, default=200):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=default)
    return parser.parse_args().replicates


def replicate(function, n):
    """Call a function of the seed n times; failures to converge are counted, not printed."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return function(seed)

    return Parallel(-1)(delayed(quietly)(seed) for seed in range(n))


def print_table(table):
    table = table.reset_index()
    print("|", " | ".join(map(str, table.columns)), "|\n" + "| --- " * table.shape[1] + "|")
    for row in table.itertuples(index=False):
        print("|", " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in row), "|")
    print(flush=True)


def print_recovery(title, models, truth):
    """Print bias and coverage; a fit without an interval counts as not covering."""
    converged = sum(model.converged_ for model in models)
    on_boundary = sum(bool(model.boundary_) for model in models)
    print(f"{title}: {converged} of {len(models)} converged, {on_boundary} on a boundary\n")
    tables = pd.concat([model.summary() for model in models]).sort_index()
    rows = {}
    for (part, term), value in truth.items():
        own = tables.loc[part, term]
        rows[f"{part}: {term}"] = {
            "truth": float(value),
            "median": own.estimate.median(),
            "bias": own.estimate.mean() - value,
            "sd": own.estimate.std(),
            "median SE": own.std_error.median(),
            "coverage": ((own.lower <= value) & (value <= own.upper)).mean(),
        }
    print_table(pd.DataFrame(rows).T.rename_axis("parameter"))
