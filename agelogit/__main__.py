"""``python -m agelogit``: analyse a real cohort, from the data to a figure."""

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agelogit import AgeGrid, AgeSpecificLogisticDR, make_outcome
from agelogit._utils import import_extra
from agelogit.plotting import plot_coefficients, plot_risk

_AGES = range(73, 83)
_TERMS = {
    "entry_age": "entry age, per year",
    "male": "male sex",
    "log2_flc": "FLC, per doubling",
}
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

{people:,} people entered at ages 70 to 79, and {deaths:,} died during follow-up. At each age, among
those who have entered, a logistic model gives the odds of death between entry and that age
(doubly robust, with a random forest for censoring). FLC is the sum of kappa and lambda."""


def _load_cohort() -> tuple[pd.DataFrame, Any]:
    from sksurv.datasets import load_flchain

    data, follow_up = load_flchain()
    chosen = data["age"].between(70, 79).to_numpy()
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


def _print_results(grid: AgeGrid) -> None:
    ratios = _with_intervals(grid.summary(), ["odds_ratio", "or_lower", "or_upper"], ".2f")
    _print_table(
        "Odds ratios for death by each age (95% CI)", ratios[list(_TERMS)].rename(columns=_TERMS)
    )
    print("A later entry leaves less time in which to die, so its odds ratio is below 1.")
    risks = _with_intervals(grid.predict_interval(_EXAMPLES), ["risk", "lower", "upper"], ".1%")
    _print_table(
        "Risk of death by each age for two people who enter at 72.5 (95% CI)",
        risks[_EXAMPLES.index],
    )
    diagnostics = grid.diagnostics()
    _print_table(
        "Diagnostics (G is the chance of still being followed; the mean weight should be near 1)",
        pd.DataFrame({name: diagnostics[name].map(f.format) for name, f in _DIAGNOSTICS.items()}),
    )


def _save_figure(grid: AgeGrid, path: Path) -> None:
    # A bare Figure needs no display, and no window opens.
    figure = import_extra("matplotlib.figure", "plot").Figure((9, 6.5), layout="constrained")
    *panels, last = figure.subplots(2, 2).ravel()
    plot_coefficients(grid, terms=list(_TERMS), odds_ratio=True, ax=panels)
    plot_risk(grid, _EXAMPLES, ax=last)
    titles = [*_TERMS.values(), "two people who enter at 72.5"]
    for panel, title in zip([*panels, last], titles, strict=True):
        panel.set_title(title, fontsize="medium")
    figure.suptitle("Death between entry and each age in the flchain cohort")
    figure.savefig(path, dpi=130)


def _main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m agelogit",
        description="Age-specific odds ratios and risks of death in the flchain cohort.",
    )
    parser.add_argument(
        "--figure",
        type=Path,
        default=Path("flchain.png"),
        metavar="PATH",
        help="where to save the figure, replacing any file there (default: %(default)s)",
    )
    path = parser.parse_args(arguments).figure
    if path.is_dir():
        parser.error(f"cannot save the figure: {path} is a directory. Add a file name.")
    path = path if path.suffix else path.with_suffix(".png")
    X, y = _load_cohort()
    print(_INTRODUCTION.format(people=len(y), deaths=y["event"].sum()))
    print("\nFitting; the first run also compiles the forest.", flush=True)
    grid = AgeGrid(AgeSpecificLogisticDR(), ages=_AGES).fit(X, y)
    _print_results(grid)
    try:
        _save_figure(grid, path)
    except ImportError as error:
        print("\n" + textwrap.fill(f"No figure was saved. {error}", 96))
    except (OSError, ValueError) as error:
        parser.error(f"cannot save the figure ({error}). Give another path with --figure.")
    else:
        print(f"\nSaved the figure to {path}")


if __name__ == "__main__":
    _main()
