"""scikit-learn estimators for clustered longitudinal and survival data."""

from ._data.target import Surv
from ._estimators.frailty import MultilevelFrailtyAR1
from ._estimators.general_hazard import GeneralHazard
from ._estimators.joint import JointLongSurv
from ._estimators.lmeiou import LMEIOU
from ._estimators.log_gamma import LogGammaBivariateLME
from ._estimators.multi_outcome import MultiOutcomeModel
from ._inference.compare import compare
from ._inference.tests import likelihood_ratio_test
from ._model.outcome import Outcome

__version__ = "0.1.0"

__all__ = [
    "LMEIOU",
    "GeneralHazard",
    "JointLongSurv",
    "LogGammaBivariateLME",
    "MultiOutcomeModel",
    "MultilevelFrailtyAR1",
    "Outcome",
    "Surv",
    "compare",
    "likelihood_ratio_test",
]
