"""Bundled studies and simulators. Nothing here needs a network."""

from ._load import load_cgd, load_gbsg, load_kidney, load_pbc
from ._simulate import make_joint

__all__ = ["load_cgd", "load_gbsg", "load_kidney", "load_pbc", "make_joint"]
