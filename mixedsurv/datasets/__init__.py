"""Bundled studies and simulators. Nothing here needs a network."""

from ._load import load_cgd, load_gbsg, load_kidney, load_pbc
from ._longitudinal import make_iou, make_log_gamma
from ._survival import make_joint, make_recurrent

__all__ = [
    "load_cgd",
    "load_gbsg",
    "load_kidney",
    "load_pbc",
    "make_iou",
    "make_joint",
    "make_log_gamma",
    "make_recurrent",
]
