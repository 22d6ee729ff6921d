"""`--imputation`: the layouts of mice, SPSS and Stata, against Rubin's rules by hand."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from agelogit import AgeGrid, AgeSpecificLogisticDR, make_outcome
from agelogit._cli._cohort import read_cohort_file
from agelogit._cli._flags import parse_flags

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LACKING = np.arange(0, 300, 5)


@pytest.fixture
def copies(cohort):
    """The incomplete cohort, and three copies with doses drawn at random."""
    rng, copies = np.random.default_rng(1), [cohort.copy() for _ in range(4)]
    for number, copy in enumerate(copies):
        copy.loc[LACKING, "dose"] = rng.gamma(4, 0.5, 60).round(2) if number else np.nan
    return copies


def stacked(copies, number=".imp", subject=".id", first=0):
    parts = (
        copy.assign(**{number: at}, **({subject: copy.index + 1} if subject else {}))
        for at, copy in enumerate(copies, first)
    )
    return pd.concat(parts, ignore_index=True)


def save(copies, layout):
    """The file's name, and the column that numbers its copies."""
    if layout == "SPSS":
        frame, labels = stacked(copies, "Imputation_", None), {0: "Original data"}
        pyreadstat.write_sav(frame, "long.sav", variable_value_labels={"Imputation_": labels})
        return "long.sav", "Imputation_"
    if layout in ("flong", "mlong"):
        frame = stacked(copies, "_mi_m", "_mi_id")
        is_incomplete, is_original = frame["_mi_id"].isin(LACKING + 1), frame["_mi_m"] == 0
        frame["_mi_miss"] = (1.0 * is_incomplete).where(is_original)
        frame[is_original | is_incomplete | (layout == "flong")].to_stata("long.dta", version=118)
        return "long.dta", "_mi_m"
    frame = stacked(copies)
    if layout == "shuffled":
        frame = pd.concat([frame[:300], frame[300:].sample(frac=1, random_state=0)])
    frame.to_csv("long.csv", na_rep="NA")
    return "long.csv", ".imp"


@pytest.mark.parametrize("layout", ["mice", "shuffled", "SPSS", "flong", "mlong"])
def test_each_layout_gives_the_copies_and_is_refused_as_one_cohort(
    refusal, copies, fit_command, layout
):
    file, number = save(copies, layout)
    command = fit_command(f"--imputation {number}", file, "dose")
    cohort = read_cohort_file(parse_flags(command.split()))
    assert [X["dose"].tolist() for X in cohort.copies] == [X["dose"].tolist() for X in copies[1:]]
    assert cohort.y["time"].tolist() == copies[0]["exit"].tolist()
    pd.testing.assert_frame_equal(cohort.participants.X, copies[0][["dose"]])
    assert (cohort.participants.missing["dose"].sum(), cohort.participants.counts()) == (60, {})
    assert f"Give --imputation {number}," in refusal(fit_command("--drop-missing", file))


def test_the_fits_are_pooled_by_rubins_rules(run, copies, fit_command):
    stacked(copies[1:], first=1).to_csv("long.csv")
    result = run(fit_command("--imputation .imp --exposure dose", "long.csv", "dose"))
    assert "3 imputed copies of 300 subjects." in result.notes
    frame = copies[0]
    y = make_outcome(frame["exit"], frame["status"], entry=frame["entry"], censored="alive")
    fits = [AgeGrid(AgeSpecificLogisticDR(), [20, 25]).fit(X[["dose"]], y) for X in copies[1:]]
    coef, se = (np.array([fit.summary()[name] for fit in fits]) for name in ("coef", "se"))
    found = pd.read_csv("results/coefficients.csv")
    assert found["coef"].to_numpy() == pytest.approx(coef.mean(axis=0))
    total = (se**2).mean(axis=0) + (1 + 1 / 3) * coef.var(axis=0, ddof=1)
    assert found["se"].to_numpy() == pytest.approx(np.sqrt(total))


def test_one_copy_that_still_has_its_number_is_a_cohort(run, copies, fit_command):
    stacked(copies[1:2], first=1).to_csv("one.csv")
    assert len(read_cohort_file(parse_flags(fit_command("", "one.csv", "dose").split())).y) == 300


def test_a_subject_who_lacks_a_value_in_one_copy_is_dropped_from_all(refusal, copies, fit_command):
    copies[2].loc[5, "dose"] = np.nan
    command = fit_command("--imputation .imp", save(copies, "mice")[0], "dose")
    assert "'dose' in 1 (first in row 607" in refusal(command)
    cohort = read_cohort_file(parse_flags([*command.split(), "--drop-missing"]))
    assert cohort.copies[2]["dose"].tolist() == copies[3]["dose"].drop(5).tolist()
    assert np.flatnonzero(cohort.participants.exclusions["missing values"]).tolist() == [5]


def changed(frame, name, value):
    return frame.assign(**{name: frame[name].mask(frame.index == 604, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda long: long.drop(604), "'5', in row 6, is in copy 0 but not in copy 2"),
        (lambda long: long.drop(4), "is in copy 1 but not in copy 0"),
        (lambda long: changed(long, ".id", 4), "'4', in row 606, is in copy 2 twice"),
        (lambda long: long.drop(index=604, columns=".id"), "copy 2 has 299 row(s), but copy 0 has"),
        (lambda long: changed(long, "exit", 77), "it is '77' in row 606 (copy 2)"),
        (lambda long: changed(long, "status", "lost"), "'status' differs between the copies for 1"),
        (lambda long: changed(long, ".imp", np.nan), "in row 606, which is not the number of a"),
        (lambda long: long[:600], "two or more imputed copies, but '.imp' numbers 1"),
        (lambda long: pd.concat([long[:900], long[:899:-1]]).drop(columns=".id"), "in one order"),
    ],
)
def test_copies_that_differ_are_refused(refusal, copies, fit_command, change, message):
    change(stacked(copies)).to_csv("long.csv", index=False)
    assert message in refusal(fit_command("--imputation .imp", "long.csv"))


def test_repeated_rows_without_a_number_get_a_warning(run, cohort, fit_command, quick_report):
    pd.concat([cohort] * 3).to_csv("cohort.csv", index=False)
    notes = run(fit_command(formula="dose")).notes
    assert "occurs 3 or more times" in notes
    assert "Fit imputed copies with --imputation." in notes
