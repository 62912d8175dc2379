"""scikit-learn estimators for clustered longitudinal and survival data."""

from ._data.target import Surv
from ._estimators.general_hazard import GeneralHazard
from ._estimators.joint import JointLongSurv

__version__ = "0.1.0"

__all__ = ["GeneralHazard", "JointLongSurv", "Surv"]
