"""The random effects to use for rows whose groups the fit may or may not have seen."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from .._data.frame import Frame
from .._data.hierarchy import Grouping, find_units
from .._data.messages import check_choice
from .._integrate.rules import nodes_and_weights
from .._likelihood.marginal import Posterior
from .._likelihood.term import Nodes
from .._storage import make_index
from .._typing import Array
from .expectations import prediction_rule

EFFECTS = ("auto", "fixed", "marginal")


def known_units(frame: Frame, grouping: Grouping, known: pd.Index, rows: Array) -> Array:
    """Find each row's unit among those of the fit; -1 for a new unit or a missing id."""
    ids = [frame.labels(key)[rows] for key in grouping.keys]
    present = np.all([column.codes >= 0 for column in ids], axis=0)
    units = np.full(len(rows), -1)
    if present.any():
        wanted = make_index([np.asarray(column[present]) for column in ids], list(grouping.keys))
        units[present] = find_units(known, wanted)
    return units


def group_posteriors(
    frame: Frame,
    rows: Array,
    groupings: Sequence[Grouping],
    modes: Mapping[str, pd.DataFrame],
    effects: str,
    chunk: int = 2048,
) -> Iterator[tuple[Array, Posterior]]:
    """Yield positions in `rows` with their effects: a known group's own, else the population's."""
    check_choice("effects", effects, EFFECTS)
    means, unknown = [np.zeros((len(rows), 0))], [np.zeros((len(rows), 0), bool)]
    for grouping in groupings:
        table = modes[grouping.name]
        units = np.full(len(rows), -1)
        if effects == "auto":
            units = known_units(frame, grouping, table.index, rows)
        new = np.repeat(units[:, None] < 0, table.shape[1], axis=1)
        means.append(np.where(new, 0.0, table.to_numpy()[units]))
        unknown.append(new & (effects != "fixed"))
    mean, spread = np.hstack(means), np.hstack(unknown)
    pattern = spread @ 2.0 ** np.arange(spread.shape[1])
    for first in np.unique(pattern, return_index=True)[1]:
        points, log_weights = nodes_and_weights(prediction_rule(int(spread[first].sum())))
        nodes, root = Nodes.at(points), np.eye(mean.shape[1])[:, None, spread[first]]
        alike = np.flatnonzero(pattern == pattern[first])
        for which in np.array_split(alike, 1 + len(alike) * nodes.size // (64 * chunk)):
            if len(which):
                placement = np.concatenate(
                    [mean[which].T[:, :, None], root.repeat(len(which), 1)], 2
                )
                weights = np.broadcast_to(np.exp(log_weights), (len(which), nodes.size))
                yield which, Posterior(slice(0, len(which)), placement, nodes, weights)
