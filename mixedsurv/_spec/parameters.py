"""The map from the optimiser's standardised parameters to those that users read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from .._storage import stored
from .._typing import Array

POSITIVE = ("log", "sd", "shape")  # the scales of parameters that cannot be negative


@stored("parameters")
@dataclass
class Parameters:
    """Named parameters ``shift + transform @ theta``, exponentiated where `scales` says "log".

    A model's parts add themselves in turn, each learning its places in ``theta``.
    """

    names: list[tuple[str, str]] = field(default_factory=list)
    scales: list[str] = field(default_factory=list)
    transform: Array = field(default_factory=lambda: np.zeros((0, 0)))
    shift: Array = field(default_factory=lambda: np.zeros(0))
    start: Array = field(default_factory=lambda: np.zeros(0))
    shrunk: list[int] = field(default_factory=list)  # standardised coefficients, under a penalty

    def __len__(self) -> int:
        return len(self.names)

    def copy(self) -> "Parameters":
        return replace(self, names=list(self.names), scales=list(self.scales))

    def add(
        self,
        names: Sequence[tuple[str, str]],
        transform: Array | None = None,
        *,
        shift: Array | float = 0.0,
        start: Array | float = 0.0,
        scale: str = "identity",
    ) -> Array:
        """Append parameters, and return their places."""
        n = len(names)
        places = len(self) + np.arange(len(names))
        self.names += names
        self.scales += [scale] * n
        if n:
            block = np.eye(n) if transform is None else transform
            self.transform = linalg.block_diag(self.transform, block) if places[0] else block.copy()
        self.shift = np.r_[self.shift, np.broadcast_to(shift, n)]
        self.start = np.r_[self.start, np.broadcast_to(start, n)]
        return places

    @property
    def _logged(self) -> Array:
        return np.array([scale == "log" for scale in self.scales], bool)

    def natural(self, theta: Array) -> Array:
        mapped = self.transform @ theta.real
        if np.iscomplexobj(theta):  # a complex product would convert the whole matrix
            moved = np.flatnonzero(theta.imag)
            mapped = mapped + 1j * (self.transform[:, moved] @ theta.imag[moved])
        values = self.shift + mapped
        values[self._logged] = np.exp(values[self._logged])
        return values

    def standardized(self, natural: Array) -> Array:
        values = natural.copy()
        values[self._logged] = np.log(values[self._logged])
        return np.linalg.solve(self.transform, values - self.shift)
