"""The command speaks of flags and the file's rows, and depends on no message's words."""

from dataclasses import replace
from pathlib import Path

import pytest

from agelogit._cli._console import FileRow, InputError, command_voice, library_call, with_rows_named
from agelogit._findings import CATALOGUE
from agelogit._utils import _messages, message
from tests.cli.test_pages import banner


def test_the_users_own_names_are_left_alone():
    template = "{column!r} is bad in row {row:row}. Try {arg.start_age}<<=| >>5."
    with pytest.raises(InputError) as raised, library_call(command_voice([7, 9]), []):
        raise ValueError(message(template, column="start_age in X, row 0", row=1))
    assert str(raised.value) == "'start_age in X, row 0' is bad in row 9. Try --start-age 5."


def test_only_a_row_that_is_a_field_is_named():
    first = message("{cell!r} in {row}", cell="in row 2", row=FileRow(4))
    note = message("See {first}.", first=first)
    assert note == "See 'in row 2' in row 4."
    assert with_rows_named(note, "line {}".format) == "See 'in row 2' in line 4."


def test_with_every_text_replaced_only_the_words_change(run, cohort, monkeypatch):
    cohort["exit"] = cohort["entry"] + (cohort["exit"] - cohort["entry"]) / 3
    cohort.to_csv("cohort.csv", index=False)

    def results():
        fitted = run(
            "fit cohort.csv --time exit --event status --entry entry --censored alive "
            "--formula 'dose + C(stage)' --ages 14,16,90 --cluster site --exposure stage "
            "--variance sandwich --no-validation"
        )
        predicted = run("predict results/model.json cohort.csv")
        assert (fitted.status, predicted.status) == (0, 0)
        files = [Path("results", name).read_bytes() for name in ("model.json", "coefficients.csv")]
        counts = [
            result.err.count(kind)
            for kind in ("Note: ", "Warning: ")
            for result in (fitted, predicted)
        ]
        return files, predicted.out, counts, banner("report"), banner("calculator")

    before = results()
    numbers = {entry.heading.lower(): at for at, entry in enumerate(CATALOGUE.values())}
    for code, entry in CATALOGUE.items():
        heading = f"heading {numbers[entry.heading.lower()]}"
        reworded = replace(entry, heading=heading, message=f"{code} {{ages}}", reader=code)
        monkeypatch.setitem(CATALOGUE, code, reworded)
    after = results()
    assert after[:3] == before[:3]
    for old, new in zip(before[3:], after[3:], strict=True):
        assert len(old) > 2
        assert new == [f"heading {numbers[heading.lower()]}" for heading in old]


def test_a_reworded_error_still_gets_the_advice_on_value_labels(
    refusal, cohort, fit_command, monkeypatch
):
    stage = cohort["stage"].astype("category").cat.rename_categories(["I", "II", "III"])
    cohort.assign(stage=stage).to_stata("cohort.dta", version=118)
    monkeypatch.setattr(_messages._Formatter, "fill", lambda *_: "Something is wrong.")
    assert refusal(fit_command(file="cohort.dta", formula="np.log(stage)")).endswith(
        "wrong. Value labels make a factor of 'stage'. For the codes, give --no-labels."
    )
