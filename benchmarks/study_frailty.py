"""Bias, coverage and convergence of MultilevelFrailtyAR1."""

from functools import partial

from study import n_replicates, print_recovery, replicate

from mixedsurv import MultilevelFrailtyAR1
from mixedsurv.datasets import make_recurrent

TRUTH = {
    ("survival", "x"): 0.7,
    ("survival", "z"): -0.3,
    ("center", "variance"): 0.3,
    ("id", "variance"): 1.0,
    ("id", "theta"): 0.64,
    ("id", "phi"): 0.6,
}


def fit(method, n_subjects, n_clusters, seed):
    model = MultilevelFrailtyAR1(subject="id", cluster="center", order="episode", method=method)
    return model.fit(*make_recurrent(n_subjects, n_clusters=n_clusters, random_state=seed))


if __name__ == "__main__":
    n = n_replicates(__doc__)
    for design in (("npmle", 500, 20), ("reml", 500, 20), ("reml", 93, 6)):
        # To see a bias of 5% in the variance takes more replicates than REML's 20%.
        models = replicate(partial(fit, *design), 2 * n if design[0] == "npmle" else n)
        most = max(model.n_iter_ for model in models)
        title = "{}, {} subjects in {} clusters, at most {} iterations".format(*design, most)
        print_recovery(title, models, TRUTH)
