"""scikit-survival's Cox model with a vectorised fit, for studies that need thousands of them."""

from typing import Any, Self

import numpy as np
from sksurv.linear_model import CoxPHSurvivalAnalysis


class QuickCox(CoxPHSurvivalAnalysis):
    """The parent's coefficients with Breslow's ties and no penalty, in milliseconds.

    Only `fit` and `predict` work, and agelogit needs no more: it builds a Cox model's
    baseline from the linear predictor.
    """

    def fit(self, X: Any, y: Any) -> Self:
        if self.ties != "breslow" or np.any(self.alpha):
            raise ValueError("QuickCox has no other ties or penalty. Use CoxPHSurvivalAnalysis.")
        observed, time = (y[field] for field in y.dtype.names)
        order = np.argsort(-time)
        time, observed = time[order], observed[order]
        x = np.asarray(X, dtype=float)[order]
        x = np.ascontiguousarray((x - x.mean(axis=0)).T)
        # Latest first, so a risk set is the rows up to the last one tied with its time.
        last = np.searchsorted(-time, -time[observed], side="right") - 1
        observed_total = x[:, observed].sum(axis=1)
        coef = np.zeros(len(x))
        for _ in range(self.n_iter):
            risk = np.exp(coef @ x)
            at_risk = np.cumsum(risk)[last]
            mean = np.cumsum(risk * x, axis=1)[:, last] / at_risk
            hazard = np.cumsum(np.bincount(last, 1 / at_risk, len(time))[::-1])[::-1]
            information = (x * (risk * hazard)) @ x.T - mean @ mean.T
            step = np.linalg.solve(information, observed_total - mean.sum(axis=1))
            coef += step
            if np.abs(step).max() < self.tol:
                self.coef_ = coef
                return self
        raise ValueError(
            f"Newton's method did not converge in {self.n_iter} steps. Use "
            "CoxPHSurvivalAnalysis, which is slower but shortens its steps."
        )

    def predict(self, X: Any) -> Any:
        return np.asarray(X, dtype=float) @ self.coef_
