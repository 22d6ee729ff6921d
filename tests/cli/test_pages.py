"""The calculator travels without the report, so the command must tell it as much."""

import re
from pathlib import Path

import numpy as np
import pytest

from agelogit import load_model
from agelogit.report import write_calculator
from tests.report.reports import Page


def page(name):
    return " ".join(Path(f"results/{name}.html").read_text("utf-8").split())


def banner(name):
    return re.search("Before you use these numbers.*?</a>: (.*?)[.]</p>", page(name))[1].split("; ")


@pytest.mark.parametrize(
    ("flags", "heading"),
    [
        ("", "entry ages may be lacking"),
        ("--entry entry", "the entry age is not in the model"),
        ("--entry entry --cluster site --variance sandwich", "few clusters"),
    ],
)
def test_the_calculator_has_the_reports_banner(run, cohort, flags, heading):
    cohort["exit"] = cohort["entry"] + (cohort["exit"] - cohort["entry"]) / 3
    cohort.to_csv("cohort.csv", index=False)
    outcome = "--time exit --event status --censored alive --no-validation"
    assert run(f"fit cohort.csv {outcome} --formula dose --ages 14,16 {flags}").status == 0
    assert heading in banner("calculator")
    assert banner("calculator") == banner("report")
    assert "Ask the analyst" not in page("calculator")


def test_it_counts_dropped_rows_but_quotes_none(run, cohort, fit_command, quick_report):
    cohort.loc[:6, "dose"] = np.nan
    cohort.to_csv("cohort.csv", index=False)
    assert "first in row 2" in run(fit_command("--drop-missing")).notes
    assert "7 of 300 subjects were left out" in page("calculator")
    assert "in row" not in page("calculator")


def test_it_names_the_events_but_for_rare_competing_ones(run, cohort, fit_command, quick_report):
    cohort.loc[:19, "status"] = ["<moved>"] * 19 + ["drowned"]
    cohort.to_csv("cohort.csv", index=False)
    run(fit_command("--cause dead"))
    assert "The event:</b> status = dead<" in page("calculator")
    assert "competing events (status = &lt;moved&gt; or others)" in page("calculator")
    assert "drowned" not in page("calculator")
    write_calculator(load_model("results/model.json"), "results/again.html")
    assert "allows for competing events: whoever" in page("again")


@pytest.mark.parametrize("formula", ["seen + dose", "np.log(seen) + dose"])
def test_an_entry_date_is_shown_as_the_age_at_entry(run, cohort, fit_command, formula):
    ages = {"seen": cohort["entry"].round(), "exit": cohort["exit"].round() + 1}
    dates = {name: (1950 + age).map("{:.0f}-03-25".format) for name, age in ages.items()}
    cohort.assign(born="1950-03-25", **dates).to_csv("cohort.csv", index=False)
    run(fit_command("--entry seen --birth-date born", formula=formula))
    assert re.findall("<label[^>]*>(.*?)<", page("calculator")) == ["Age at entry (seen)", "dose"]
    (cell,) = Page(page("report")).row("The subjects", "Age at entry (seen)")
    assert float(cell.split()[0]) == ages["seen"].median()
