"""The analysis of premature ovarian insufficiency (POI) by Zhou, Hu, Xiong and Yuan.

Their data are restricted, so this runs on a synthetic cohort with the same margins.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpecificLogisticB, Formula, make_outcome
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from agelogit.datasets import make_poi_cohort
from agelogit.plotting import plot_coefficients

# ---- With real data, change only the lines from here ... ----
SOURCE = "Synthetic data"


def load(competing: bool, quick: bool) -> tuple[pd.DataFrame, Callable[[float], Any] | None]:
    """One row per woman, and the true risk by age, which is None for real data.

    The columns are diagnosis_age, race (a category whose first level is the reference), bmt,
    alkylating and radiation (0 or 1), exit_age, censor_age and status ("poi" or "censored").
    With `competing`, surgical menopause has a status of its own and is no part of censor_age.
    """
    cohort = make_poi_cohort(1500 if quick else 6961, competing=competing, random_state=0)
    return cohort.frame, cohort.true_risk


# ---- ... to here. ----

FORMULA = "age_dx + race + bmt + alkylating + radiation + age_dx:bmt + age_dx:radiation"
APPROACHES = {"A": AgeSpecificLogisticA, "B": AgeSpecificLogisticB}
COLOURS = {"A": "#0072B2", "B": "#D55E00"}
SPANS = (0.3, 0.5, 0.8)
FOREST = CensoringForest(n_estimators=100, min_samples_split=100)
OTHER_CENSORING_MODELS = {
    "Stratified ECDF": KaplanMeier(strata=["alkylating", "radiation"], bins={"age_dx": 4}),
    "Cox": CoxPHSurvivalAnalysis(),
    "Gap-time Cox": GapTime(CoxPHSurvivalAnalysis(), offset=5),
}


def prepare(women: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    X = Formula(FORMULA).fit_transform(women.assign(age_dx=women["diagnosis_age"] / 21))
    y = make_outcome(
        women["exit_age"],
        women["status"],
        entry=women["diagnosis_age"],
        censor_time=women["censor_age"],
        censored="censored",
        cause="poi",
    )
    return X, y


def panels(terms: Sequence[str]) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    return figure, [figure.add_subplot(-(-len(terms) // 3), 3, at + 1) for at in range(len(terms))]


def save(figure: Figure, title: str, path: Path) -> None:
    figure.suptitle(f"{SOURCE}: {title}")
    figure.savefig(path, dpi=80)


def draw_errors(errors: pd.DataFrame, terms: Sequence[str], path: Path) -> None:
    figure, axes = panels(terms)
    for ax, term in zip(axes, terms, strict=True):
        for label, values in errors.xs(term, level="term").items():
            approach, variance = str(label).split()
            line = "-" if variance == "sandwich" else "--"
            ax.plot(values, line, color=COLOURS[approach], label=label)
        ax.set(title=term, xlabel="Age", ylabel="Standard error", ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, "sandwich and bootstrap errors", path)


def compare_errors(
    grids: dict[str, AgeGrid], X: pd.DataFrame, y: Any, n_bootstrap: int, n_jobs: int
) -> pd.DataFrame:
    """The bootstrap refits the forest in each replicate; the sandwich takes it as known."""
    errors = {}
    for name, approach in APPROACHES.items():
        model = approach(censoring_model=FOREST, variance="bootstrap", n_bootstrap=n_bootstrap)
        resampled = AgeGrid(model, grids[name].ages_, n_jobs=n_jobs, verbose=1).fit(X, y)
        errors[f"{name} sandwich"] = grids[name].summary()["se"]
        errors[f"{name} bootstrap"] = resampled.summary()["se"]
    return pd.DataFrame(errors)


def compare_competing(ages: Sequence[int], quick: bool) -> pd.DataFrame:
    """Average risks by approach B, with surgical menopause as censoring and as competing."""
    columns = {}
    for competing, label, truth in (
        (False, "surgery censors", "true risk without surgery"),
        (True, "surgery competes", "true cumulative incidence"),
    ):
        women, true_risk = load(competing, quick)
        X, y = prepare(women)
        grid = AgeGrid(AgeSpecificLogisticB(), ages).fit(X, y)
        risks = {label: grid.predict(X)}
        if true_risk is not None:
            risks[truth] = np.column_stack([true_risk(age) for age in ages])
        at_risk = y["entry"][:, None] <= np.array(ages)
        groups = {"all": at_risk, "irradiated": at_risk & (women[["radiation"]] == 1).to_numpy()}
        for name, risk in risks.items():
            columns[name] = pd.concat(
                {
                    group: pd.Series(risk.mean(axis=0, where=rows), index=ages)
                    for group, rows in groups.items()
                },
                names=["women", "age"],
            )
    table = pd.DataFrame(columns)
    return table.assign(overstatement=table["surgery censors"] / table["surgery competes"] - 1)


def draw_competing(risks: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, group in zip(figure.subplots(1, 2), risks.index.unique("women"), strict=True):
        for label, values in risks.loc[group].drop(columns="overstatement").items():
            colour = (
                "#D55E00"
                if label in ("surgery censors", "true risk without surgery")
                else "#0072B2"
            )
            ax.plot(values, ":" if "true" in str(label) else "-", color=colour, label=label)
        ax.set(title=f"{group.capitalize()} women", xlabel="Age", ylabel="Average risk of POI")
    figure.axes[0].legend()
    save(figure, "surgical menopause as censoring and as a competing event", path)


def analyse(output: Path, quick: bool, n_bootstrap: int, n_jobs: int) -> None:
    X, y = prepare(load(False, quick)[0])
    ages = list(range(17, 41))
    terms = ["age_dx", "bmt"] if quick else ["intercept", *X.columns]  # drawing takes the time
    print(f"{SOURCE}: {len(X)} women, {y['event'].sum()} with POI.")

    def fit(approach: Any, censoring_model: Any, **settings: Any) -> AgeGrid:
        model = approach(censoring_model=censoring_model, **settings)
        return AgeGrid(model, ages, n_jobs=n_jobs).fit(X, y)

    def draw(fits: dict[str, AgeGrid], title: str, name: str, span: Any = None) -> None:
        save(plot_coefficients(fits, terms=terms, span=span)[0].figure, title, output / name)

    grids = {name: fit(approach, FOREST) for name, approach in APPROACHES.items()}
    grids["Im et al."] = fit(AgeSpecificLogisticA, FOREST, risk_set=False)
    draw(grids, "three approaches", "poi_approaches.png", span=0.5)
    draw({"B": grids["B"]}, "three LOESS spans", "poi_spans.png", span=SPANS)
    smooths = {(name, span): grid.smooth(span) for name, grid in grids.items() for span in SPANS}
    pd.concat(smooths, names=["approach", "span"]).to_csv(output / "poi_smooths.csv")

    summaries = {(name, "Forest"): grid.summary() for name, grid in grids.items()}
    for name, approach in APPROACHES.items():
        others = {label: fit(approach, model) for label, model in OTHER_CENSORING_MODELS.items()}
        summaries |= {(name, label): grid.summary() for label, grid in others.items()}
        title = f"approach {name} by censoring model"
        draw({"Forest": grids[name], **others}, title, f"poi_censoring_{name.lower()}.png")
    pd.concat(summaries, names=["approach", "censoring"]).to_csv(output / "poi_coefficients.csv")
    odds_ratios = (
        grids["B"].summary().loc[30].loc[X.columns, ["odds_ratio", "or_lower", "or_upper"]]
    )
    print("\nOdds ratios at age 30, approach B:", odds_ratios.round(2).to_string(), sep="\n")

    errors = compare_errors(grids, X, y, n_bootstrap, n_jobs)
    errors.to_csv(output / "poi_errors.csv")
    draw_errors(errors, terms, output / "poi_errors.png")
    print("\nStandard errors:", errors.loc[[30, 40]].round(3).to_string(), sep="\n")

    risks = compare_competing(ages, quick)
    risks.to_csv(output / "poi_competing.csv")
    draw_competing(risks, output / "poi_competing.png")
    print("\nAverage risk by age 40:", risks.xs(40, level="age").round(3).to_string(), sep="\n")
    print(f"\nTables and figures are in {output}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small cohort and 10 resamples")
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: a temporary folder")
    parser.add_argument("--n-bootstrap", type=int, help="resamples (default: 500)")
    parser.add_argument("--n-jobs", type=int, default=-1, help="workers (default: all cores)")
    given = parser.parse_args()
    output = given.output or Path(tempfile.mkdtemp(prefix="agelogit-poi-"))
    output.mkdir(parents=True, exist_ok=True)
    n_bootstrap = given.n_bootstrap
    if n_bootstrap is None:
        n_bootstrap = 10 if given.quick else 500
    analyse(output, given.quick, n_bootstrap, 1 if given.quick else given.n_jobs)


if __name__ == "__main__":
    main()
