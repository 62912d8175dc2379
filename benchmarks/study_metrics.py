"""Coverage of the intervals for concordance, AUC and Brier score, and for paired differences.

Two models are fitted once. A large new population is then cut into test sets, and each set's
interval is compared with the measure of the whole population.
"""

import numpy as np
import pandas as pd
from study import n_replicates, print_table

from mixedsurv import GeneralHazard, JointLongSurv, Surv
from mixedsurv.datasets import make_joint
from mixedsurv.metrics import (
    brier_score,
    concordance_index,
    event_probabilities,
    measure_interval,
    time_dependent_auc,
)

HORIZON = 5.0
MEASURES = {
    "Harrell's C": (concordance_index, {"horizon": HORIZON}),
    "Uno's C": (concordance_index, {"horizon": HORIZON, "method": "uno"}),
    "AUC": (time_dependent_auc, {"times": HORIZON}),
    "Brier": (brier_score, {"times": HORIZON}),
}


def rows(n_clusters, size, rng):
    """A cluster shares a frailty, most of x, and its end of follow-up."""
    cluster = np.repeat(np.arange(n_clusters), size)
    shared_x, frailty = rng.normal(size=(2, n_clusters))[:, cluster]
    own_x, z = rng.normal(size=(2, len(cluster)))
    x = 0.8 * shared_x + 0.6 * own_x
    time = rng.exponential(8 * np.exp(-0.8 * x - 0.5 * z - 0.7 * frailty))
    end = rng.uniform(0, 14, n_clusters)[cluster]
    return pd.DataFrame({"id": cluster, "x": x, "z": z}), Surv(np.minimum(time, end), time < end)


def hazard_population(n_sets, n_clusters, size):
    rng = np.random.default_rng(size)
    training = rows(n_clusters, size, rng)
    X, y = rows(n_sets * n_clusters, size, rng)
    models = [GeneralHazard(f, baseline="weibull").fit(*training) for f in ("x + z", "x")]
    risks = [model.predict_cumulative_incidence(X, [HORIZON]).to_numpy() for model in models]
    return y, *risks, X.id.to_numpy()


def joint_population(n_sets, n_subjects, landmark):
    """The joint model's prediction at the landmark, against its own from the first visit alone."""
    model = JointLongSurv("marker ~ time + (1 + time | id)", time="time")
    model.fit(*make_joint(n_subjects, random_state=0))
    X, y = make_joint(n_sets * n_subjects, random_state=1)
    X["id"] += n_subjects
    early = (X.time <= landmark).to_numpy()
    first = (X.time == 0).to_numpy()
    target, risk = event_probabilities(model, X[early], y[early], [HORIZON], landmark=landmark)
    reference = model.predict_cumulative_incidence(X[first], [HORIZON], landmark=landmark)
    return target, risk.to_numpy(), reference.to_numpy(), np.arange(len(target))


def coverage(n_sets, y, risk, reference, cluster, landmark=None):
    sets = np.split(np.arange(len(y)), n_sets)
    table = {}
    for name, (measure, options) in MEASURES.items():
        options = options | {"landmark": landmark}
        truth = measure(y, risk, **options)
        table[name] = {"truth": truth}
        gap = truth - measure(y, reference, **options)
        for prefix, value in (("", truth), ("difference: ", gap)):
            found = pd.DataFrame(
                measure_interval(
                    measure,
                    y[part],
                    risk[part],
                    cluster=cluster[part],
                    reference=reference[part] if prefix else None,
                    **options,
                )
                for part in sets
            )
            table[name] |= {
                f"{prefix}SE / sd": found.std_error.mean() / found.estimate.std(),
                f"{prefix}coverage": ((found.lower <= value) & (value <= found.upper)).mean(),
            }
    return pd.DataFrame(table).T


if __name__ == "__main__":
    n = n_replicates(__doc__, default=500)
    tables = {
        "300 independent rows": coverage(n, *hazard_population(n, 300, 1)),
        "60 clusters of 6 rows": coverage(n, *hazard_population(n, 60, 6)),
        "Joint model, 300 subjects, landmark 2": coverage(n, *joint_population(n, 300, 2.0), 2.0),
    }
    print_table(pd.concat(tables, names=["test set", "measure"]))
