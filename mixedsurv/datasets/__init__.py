"""Bundled studies and simulators. Nothing here needs a network."""

from ._load import load_cgd, load_gbsg, load_kidney, load_pbc
from ._longitudinal import make_iou, make_log_gamma
from ._survival import additive_association, make_additive_joint, make_joint, make_recurrent
from ._tables import load_pbc_tables

__all__ = [
    "additive_association",
    "load_cgd",
    "load_gbsg",
    "load_kidney",
    "load_pbc",
    "load_pbc_tables",
    "make_additive_joint",
    "make_iou",
    "make_joint",
    "make_log_gamma",
    "make_recurrent",
]
