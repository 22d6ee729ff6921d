"""``agelogit`` alone: analyse a real cohort, from the data to a figure and the two pages."""

import io
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    cumulative_incidence,
    make_outcome,
)
from agelogit._cli._console import InputError
from agelogit._cli._outputs import made_by
from agelogit._findings import collected
from agelogit._utils import import_extra, write_all
from agelogit.plotting import plot_coefficients, plot_risk
from agelogit.report import write_calculator, write_report

_AGES, _START_AGE, _LATER_AGES = range(75, 83), 60, range(65, 96, 5)
_TERMS = {"male": "male sex", "log2_flc": "FLC doubled"}
_EXAMPLES = pd.DataFrame(
    {"entry_age": 72.5, "male": [0, 1], "log2_flc": np.log2([2.5, 5.0])},
    index=["woman, FLC 2.5", "man, FLC 5"],
)
_DIAGNOSTICS = {
    "at_risk": "{:,}",
    "cases": "{:,}",
    "controls": "{:,}",
    "censored": "{:,}",
    "smallest_g": "{:.2f}",
    "mean_weight": "{:.2f}",
    "largest_weight": "{:.2f}",
    "effective_n": "{:,.0f}",
}
_INTRODUCTION = """\
Serum free light chains (FLC) and death: scikit-survival's flchain cohort
Data: Dispenzieri, Katzmann, Kyle, Larson, Therneau, Colby, Clark, Mead, Kumar, Melton and
Rajkumar (2012). Use of nonclonal serum immunoglobulin free light chains to predict overall
survival in the general population. Mayo Clinic Proceedings 87:512-523.
FLC is the sum of kappa and lambda."""
_FROM_ENTRY = """
1. From entry to an age
{people:,} people entered at ages 70 to 79, and {deaths:,} died during follow-up. At each age, among
those who have entered, a logistic model gives the odds of death between entry and that age
(doubly robust, with a forest for censoring, and terms for the entry age and time at risk).
The smoothed model (AgeSpline) borrows strength across ages, and gives the risks. Separate fits
(AgeGrid) are the paper's estimator, and test whether an effect changes with age."""
_FROM_START = """
2. From a common age: the whole cohort
{people:,} people entered at ages 50 to 101, and nobody was followed for 15 years. Of those alive
at {start}, who has died by each age? Each age is seen through whoever was at risk then."""


def _load_cohort(youngest: int = 70, oldest: int = 79) -> tuple[pd.DataFrame, Any]:
    from sksurv.datasets import load_flchain

    data, follow_up = load_flchain()
    chosen = data["age"].between(youngest, oldest).to_numpy()
    data, follow_up = data[chosen], follow_up[chosen]
    entry = data["age"] + 0.5  # ages are in completed years
    X = pd.DataFrame(
        {
            "entry_age": entry,
            "male": (data["sex"] == "M").astype(int),
            "log2_flc": np.log2(data["kappa"] + data["lambda"]),
        }
    )
    return X, make_outcome(entry + follow_up["futime"] / 365.25, follow_up["death"], entry=entry)


def _print_table(title: str, cells: pd.DataFrame) -> None:
    table = cells.rename(index="{:g}".format).rename_axis(index="age", columns=None).reset_index()
    widths = {name: max(len(name), table[name].str.len().max()) + 1 for name in table}
    print(f"\n{title}\n{table.to_string(index=False, col_space=widths)}")


def _with_intervals(table: pd.DataFrame, columns: list[str], form: str) -> pd.DataFrame:
    """A table by age and something else, as text with a row per age."""
    cells = [
        f"{x:{form}} ({low:{form}} to {high:{form}})" for x, low, high in table[columns].values
    ]
    return pd.Series(cells, index=table.index).unstack()


def _print_odds_ratios(models: dict[str, Any]) -> None:
    columns: dict[str, pd.Series] = {}
    for kind, model in models.items():
        ratios = _with_intervals(model.summary(), ["odds_ratio", "or_lower", "or_upper"], ".2f")
        columns |= {f"{name}, {kind}": ratios[term] for term, name in _TERMS.items()}
    title = "Odds ratios for death by each age (95% CI)"
    _print_table(title, pd.DataFrame(columns).sort_index(axis=1, ascending=False))


def _from_entry() -> tuple[AgeSpline, AgeGrid]:
    X, y = _load_cohort()
    print(_FROM_ENTRY.format(people=len(y), deaths=y["event"].sum()), flush=True)
    estimator = AgeSpecificLogisticDR(entry_column="entry_age")
    smooth = AgeSpline(estimator, ages=_AGES).fit(X, y)
    with collected():  # it repeats the other's findings, or has some on risks that are not shown
        grid = AgeGrid(estimator, ages=_AGES).fit(X, y)
    risks = _with_intervals(smooth.predict_interval(_EXAMPLES), ["risk", "lower", "upper"], ".1%")
    _print_table(
        "Risk of death by each age for two people who enter at 72.5 (95% CI)",
        risks[_EXAMPLES.index],
    )
    _print_odds_ratios({"smoothed": smooth, "separate": grid})
    p_values = grid.test_effects()["p_constant"]
    changes = "; ".join(f"{name}, p = {p_values[term]:.2g}" for term, name in _TERMS.items())
    print(f"Tests of a change with age: {changes}.")
    diagnostics = grid.diagnostics()
    _print_table(
        "Diagnostics (G is the chance of still being followed; the mean weight should be near 1)",
        pd.DataFrame({name: diagnostics[name].map(f.format) for name, f in _DIAGNOSTICS.items()}),
    )
    return smooth, grid


def _from_start_age() -> tuple[AgeSpline, pd.DataFrame, pd.DataFrame]:
    """The model, a woman and a man with their sex's median FLC, and the crude curves."""
    X, y = _load_cohort(0, 200)
    X, sex = X[list(_TERMS)], X["male"].map({0: "women", 1: "men"})
    print(_FROM_START.format(people=len(y), start=_START_AGE), flush=True)
    with collected() as findings:
        smooth = AgeSpline(AgeSpecificLogisticLT(start_age=_START_AGE), _LATER_AGES).fit(X, y)
    seen = y["time"] > y["entry"]  # three died on the day of entry
    by = pd.Categorical(sex[seen], ["women", "men"])
    crude = cumulative_incidence(y[seen], range(61, 96), by=by, start_age=_START_AGE)
    _print_odds_ratios({"smoothed": smooth})
    typical = X.groupby(sex).median().loc[["women", "men"]]
    columns = ["risk", "lower", "upper"]
    modelled = _with_intervals(smooth.predict_interval(typical), columns, ".0%").add_suffix(
        ", model"
    )
    plain = _with_intervals(crude.swaplevel(), columns, ".0%").add_suffix(", crude")
    _print_table(
        f"Risk of death from {_START_AGE} (95% CI): the model at each sex's median FLC, and the "
        "crude curve",
        modelled.join(plain).sort_index(axis=1, ascending=False),
    )
    for finding in findings:
        if finding.entry.severity == "warning":
            print("\n" + textwrap.fill(f"Warning: {finding.message}", 96))
    later = y["time"] > y["entry"] + 1
    delayed = make_outcome(y["time"][later], y["event"][later], entry=y["entry"][later] + 1)
    with collected():  # FLC still follows the entry age, as printed above
        model = AgeSpecificLogisticLT(80, start_age=_START_AGE).fit(X[later], delayed)
    risk = model.predict(typical)
    print(f"With entry a year later, the model's risks by 80 are {risk[0]:.0%} and {risk[1]:.0%}.")
    return smooth, typical.rename(index="{}, median FLC".format), crude


def _figure(
    kind: str,
    band: AgeSpline,
    grid: AgeGrid,
    whole: AgeSpline,
    typical: pd.DataFrame,
    crude: pd.DataFrame,
) -> bytes:
    # A bare Figure needs no display, and no window opens.
    figure = import_extra("matplotlib.figure", "plot").Figure((11, 7), layout="constrained")
    parts = figure.subfigures(2)
    top, bottom = (part.subplots(1, 3) for part in parts)
    plot_risk(band, _EXAMPLES, ax=top[2])
    plot_risk(whole, typical, crude=crude, ax=bottom[2])
    for models, panels in (({"smoothed": band, "separate": grid}, top), (whole, bottom)):
        plot_coefficients(models, terms=list(_TERMS), odds_ratio=True, ax=panels[:2])
        for panel, title in zip(panels, [*_TERMS.values(), "risk of death"], strict=True):
            panel.set_title(title, fontsize="medium")
    parts[0].suptitle("flchain: death between entry and each age, for those who enter at 70 to 79")
    parts[1].suptitle(f"flchain: death between {_START_AGE} and each age, from the whole cohort")
    figure.savefig(picture := io.BytesIO(), format=kind, dpi=110)
    return picture.getvalue()


def _pages(band: AgeSpline) -> dict[str, bytes]:
    """Of the first analysis, fitted again with a formula so that the form asks for sex and FLC."""
    coded, y = _load_cohort()
    sex = pd.Categorical.from_codes(coded["male"], ["female", "male"])
    X = coded[["entry_age"]].assign(sex=sex, flc=2 ** coded["log2_flc"])
    with collected():  # the model keeps its findings for the pages
        model = make_pipeline(Formula("entry_age + sex + np.log2(flc)"), clone(band)).fit(X, y)
    source = _INTRODUCTION.partition("\n")[2].replace("\n", " ")
    title = "Death after entry at 70 to 79 in the flchain cohort"
    settings = {"exposure": "sex", "command": "agelogit", "notes": [source]}
    return {
        "report": made_by(write_report, model, X, y, title=title, **settings),
        "calculator": made_by(write_calculator, model, title=title),
    }


def demonstrate(figure: Path | None) -> None:
    path = figure or Path("flchain.png")
    if path.is_dir():
        raise InputError(f"cannot save the figure: {path} is a directory. Add a file name.")
    path = path if path.suffix else path.with_suffix(".png")
    print(_INTRODUCTION)
    results = *_from_entry(), *_from_start_age()
    try:
        write_all({path: _figure(path.suffix[1:], *results)})
    except ImportError as error:
        print("\n" + textwrap.fill(f"No figure was saved. {error}", 96))
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot save the figure ({error}). Give another path with --figure."
        ) from error
    else:
        print(f"\nSaved the figure to {path}")
    _save_pages(path, results[0])


def _save_pages(figure: Path, band: AgeSpline) -> None:
    try:
        for module in ("jinja2", "formulaic", "matplotlib.figure"):
            import_extra(module, "cli")
    except ImportError as error:
        print("\n" + textwrap.fill(f"No report or calculator was saved. {error}", 96))
        return
    pages = _pages(band)
    paths = {name: figure.with_name(f"{figure.stem}_{name}.html") for name in pages}
    write_all({paths[name]: page for name, page in pages.items()})
    for name, path in paths.items():
        print(f"Saved the {name} to {path}")
