"""The command's remedy for cases at entry is one that it can follow."""


def test_writing_the_entry_column_in_i_drops_the_time_term(run, cohort, fit_command, quick_report):
    at_entry = (cohort["status"] == "dead") & (cohort.index < 60)
    cohort.assign(exit=cohort["exit"].mask(at_entry, cohort["entry"])).to_csv("at_entry.csv")
    notes = run(fit_command(file="at_entry.csv", formula="entry + dose")).notes
    assert f"{at_entry.sum()} of the" in notes
    assert "writing the --entry column as I(column)" in notes
    result = run(fit_command(file="at_entry.csv", formula="I(entry) + dose"))
    assert result.status == 0
    assert "I(column)" not in result.notes
    assert "leave it out if some are cases at their very entry age" in result.notes
