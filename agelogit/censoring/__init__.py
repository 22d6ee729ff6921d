"""Models of G(t), the chance of remaining uncensored until age t.

They give the inverse probability of censoring weights (IPCW), 1 / G.

Estimators from scikit-survival, lifelines and hazardous need no wrapper: pass them as
`censoring_model` as they are.
"""

from agelogit.censoring._forest import CensoringForest
from agelogit.censoring._gap_time import GapTime
from agelogit.censoring._kaplan_meier import KaplanMeier
from agelogit.censoring._known import KnownCensoring

__all__ = ["CensoringForest", "GapTime", "KaplanMeier", "KnownCensoring"]
