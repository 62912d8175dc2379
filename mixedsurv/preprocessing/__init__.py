"""From dated tables to a model's input, and from a model to features for another."""

from .._storage import publish as _publish
from ._make_visits import make_visits
from ._subject_features import SubjectFeatures

__all__ = ["SubjectFeatures", "make_visits"]

_publish(globals())
