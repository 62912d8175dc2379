"""The parameters of a family besides its predictor."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Wanted:
    """An ancillary parameter; `start` is its log if `scale` is "log"."""

    name: str
    scale: str = "log"
    start: float = 0.0
    unit: float = 1.0
