"""`write_calculator`: a model as a form, a curve and a table in one HTML file."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from agelogit._fit import Estimates
from agelogit._regression import normal_quantile
from agelogit._utils import noise
from agelogit.report._calculator_form import Form
from agelogit.report._checks import findings_of
from agelogit.report._counts import counted_at_last_age
from agelogit.report._messages import as_notes, with_plain_notes
from agelogit.report._model import ModelParts
from agelogit.report._page import write_page
from agelogit.report._text import number


def write_calculator(
    model: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    event: str | None = None,
    competing: str | None = None,
    labels: Mapping[str, str] | None = None,
    notes: Iterable[str] = (),
) -> None:
    """Write a risk calculator as one HTML file, which uses no network.

    Its form has the model's raw columns. It gives the risks and 95% intervals of
    `predict_interval` as a curve and a table, and flags values outside the cohort's range. It
    holds the coefficients and what `save_model` keeps of a formula. It needs the extra ``report``.

    Parameters
    ----------
    model : fitted or loaded model
        Any estimator of this package with coefficients. Its only transformer, if it has one,
        is a `Formula` that `save_model` can save.
    path : str or path
        An earlier file is replaced only once the new one is complete.
    title : str, optional
        Name the cohort here, since the model does not know it.
    event, competing : str, optional
        The names of the event and of the competing events. The model knows only whether there
        were any that compete.
    labels : dict, optional
        What the form calls a column, in place of its name.
    notes : sequence of str, optional
        More cautions, such as the fit's warnings, which the model does not remember. A warning
        that the report knows is put in plain words; any other text is shown as it is.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.report import write_calculator
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [60, 70]).fit(cohort.X, cohort.y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "calculator.html")
    ...     write_calculator(grid, path, title="Risk in a synthetic biobank")
    ...     "free of it at age 50" in path.read_text("utf-8")
    True
    """
    parts = ModelParts.of(model)
    estimates, form = parts.estimates, Form.of(parts, labels or {})
    if competing is not None and estimates.has_competing is False:
        raise ValueError(
            f"competing is {competing!r}, but the model was fitted without competing events. "
            "Leave it out, or name the event of interest with make_outcome(cause=) and fit again."
        )
    clock = "age" if estimates.origin.is_age else "time"
    findings = with_plain_notes(findings_of(parts, clock), as_notes(notes))
    doubtful = {age for finding in findings for age in finding.ages}
    ages = [_at_age(estimates, int(at), doubtful) for at in np.argsort(estimates.ages)]
    start = estimates.origin.start_age
    write_page(
        "calculator.html",
        path,
        title="Risk calculator" if title is None else str(title),
        event=event,
        competing=competing,
        has_competing=competing is not None or estimates.has_competing,
        clock=clock,
        start=None if start is None else number(start),
        fields=form.fields,
        findings=findings,
        cohort=counted_at_last_age(parts, clock),
        approach=parts.approach,
        pooling=estimates.pooling,
        model={
            "clock": clock,
            "fields": [field.for_script() for field in form.fields],
            "terms": form.terms,
            "entry": form.entry,
            "ages": ages,
            "critical": normal_quantile(0.95),
            "monotone": bool(getattr(parts.final, "monotone", False)),
        },
    )


def _at_age(estimates: Estimates, at: int, doubtful: set[float]) -> dict[str, Any]:
    fit, age = estimates.coefficients, float(estimates.ages[at])
    is_fitted = bool(fit.fitted[at])
    return {
        "age": age,
        "label": number(age),
        "noise": float(noise(estimates.ages)[at]),
        "isDoubtful": age in doubtful,
        "coef": fit.values[at].tolist() if is_fitted else None,
        "covariance": fit.covariance[at, :, at].tolist() if is_fitted else None,
        "runaway": [direction.tolist() for direction in fit.runaway[at].T if direction.any()],
    }
