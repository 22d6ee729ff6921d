"""Workbooks, Parquet, Stata, SPSS and SAS."""

import datetime
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from agelogit import Formula
from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables import (
    Reading,
    complete_rows,
    read_as_fitted,
    read_covariate,
    read_dates_or_years,
    read_numbers,
    read_table,
)
from agelogit._findings import collected
from tests.cli.files import WRITERS, write

FRAME = pd.DataFrame(
    {
        "site": ["Zürich", "Basel ", "", "Basel"],
        "dose": [0.0, 1234.25, 3.0, np.nan],
        "born": pd.to_datetime(["1951-03-04", "1999-12-31", "2000-01-01", "2000-01-02"]),
    }
)


def read(path, wanted, drop=False, **flags):
    return complete_rows(read_table(path, wanted, Reading(**flags)), drop=drop)


@pytest.mark.parametrize("kind", WRITERS)
def test_each_kind_gives_the_same_values_whatever_its_name(tmp_path, kind):
    path = write(FRAME, tmp_path, kind).rename(tmp_path / "misnamed.txt")
    table = read(path, ["site", "DOSE", "born"], drop=True)
    assert list(read_covariate(table, "site", is_factor=False)) == ["Zürich", "Basel"]
    assert read_numbers(table, "DOSE").tolist() == [0, 1234.25]
    assert list(read_dates_or_years(table, ["born"], "born")["born"]) == list(FRAME["born"][:2])
    first = 4 if kind in ("csv", "xlsx") else 3  # their header is a row
    assert f"'site' in 1 (first in row {first})" in table.notes[0]


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta", "old.dta", "sav", "zsav", "xpt"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    path = write(pd.concat([FRAME] * 100), tmp_path, kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5 + 1])
    with pytest.raises(InputError, match="cut short"):
        read(path, ["site", "dose"], drop=True)


@pytest.mark.parametrize(
    ("writer", "shown_as", "count"),
    [
        ("dta", "%tdNN/DD/CCYY", 366),  # days since 1960, a leap year
        ("dta", "%tcDDmonCCYY_HH:MM", 366 * 86_400_000),
        ("xport", "DDMMYYP10.", 366),
        ("xport", "DATE11.", 366),
        ("xport", "DATETIME16.", 366 * 86_400),
        ("xport", "MONYY7.", 366),
        ("xport", "YYMMN6.", 366),
        ("xport", "DTDATE9.", 366 * 86_400),
        ("xport", "E8601DN10.", 366 * 86_400),
        ("xport", "DTMONYY7.", 366 * 86_400),
        ("dta", "%tC", 366 * 86_400_000),
        ("dta", "%tw", 52),
        ("dta", "%th", 2),
        ("dta", "%tm", 12),
        ("dta", "%tq", 4),
        ("sav", "MOYR8", (datetime.date(1961, 1, 1) - datetime.date(1582, 10, 14)).days * 86_400),
        ("sav", "ADATE8", (datetime.date(1961, 1, 1) - datetime.date(1582, 10, 14)).days * 86_400),
    ],
)
def test_a_date_is_one_however_the_program_shows_it(tmp_path, writer, shown_as, count):
    path, frame = tmp_path / "dates", pd.DataFrame({"x": [float(count)]})
    getattr(pyreadstat, f"write_{writer}")(frame, str(path), variable_format={"x": shown_as})
    assert read_dates_or_years(read(path, ["x"]), ["x"], "x")["x"][0] == pd.Timestamp("1961-01-01")


@pytest.mark.parametrize(
    ("shown_as", "count", "expected"),
    [
        ("%tw", 1990, "1998-04-09"),  # 1998w15, and not the year 1990
        ("%twCCYY!www", -1, "1959-12-24"),  # the last week of a year is the long one
        ("%tm", -1, "1959-12-01"),
        ("%td", 18159.5, "2009-09-19"),
        # 2006 began 16,802 days and 23 leap seconds after 1960, and 2017 after 20,820 and 27.
        ("%tC", (16_802 * 86_400 + 23) * 1000, "2006-01-01"),
        ("%tC", (20_820 * 86_400 + 25) * 1000, "2016-12-31 23:59:59"),
        ("%tC", (20_820 * 86_400 + 27) * 1000, "2017-01-01"),
    ],
)
def test_statas_units_of_time(tmp_path, shown_as, count, expected):
    frame, path = pd.DataFrame({"x": [float(count)]}), tmp_path / "dates"
    pyreadstat.write_dta(frame, str(path), variable_format={"x": shown_as})
    assert read_dates_or_years(read(path, ["x"]), ["x"], "x")["x"][0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("writer", "shown_as", "message"),
    [
        ("dta", "%tbsp500", "business calendar"),
        ("dta", "%td", "in row 2, which in its format, %td, is no date"),
        ("xport", "TIME8.", "is a duration or a time of day"),
    ],
)
def test_a_count_that_gives_no_date_is_refused(tmp_path, writer, shown_as, message):
    frame, path = pd.DataFrame({"x": [1, 1e9]}), tmp_path / "dates"
    getattr(pyreadstat, f"write_{writer}")(frame, str(path), variable_format={"x": shown_as})
    with pytest.raises(InputError, match=message):
        read_covariate(read(path, ["x"]), "x", is_factor=False)


def test_stata_stores_dates_as_float_by_default(tmp_path):
    pd.DataFrame({"x": np.float32([-3177, 18159])}).to_stata(path := tmp_path / "dates")
    path.write_bytes(path.read_bytes().replace(b"%9.0g\0", b"%td\0\0\0"))
    dates = read_dates_or_years(read(path, ["x"]), ["x"], "x")["x"]
    assert dates.tolist() == [pd.Timestamp("1951-04-21"), pd.Timestamp("2009-09-19")]


@pytest.mark.parametrize("version", [5, 8])
def test_a_second_data_set_never_becomes_rows_of_the_first(tmp_path, version):
    path = tmp_path / "two.xpt"
    pyreadstat.write_xport(FRAME, str(path), file_format_version=version)
    assert len(read(path, ["born"]).rows) == 4
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])  # without the library's header
    with pytest.raises(InputError, match="holds 2 data sets"):
        read(path, ["born"])


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("encoding", [None, "latin-1", "cp1252", "L1"])
def test_stata_takes_any_of_pythons_names_for_an_encoding(tmp_path, version, encoding):
    frame = pd.DataFrame({"x": ["Zürich", "Genève"], "z": pd.Categorical(["né", "a"])})
    frame.to_stata(path := tmp_path / "text", version=version, variable_labels={"x": "Cité"})
    table = read(path, ["x", "z"], encoding=encoding)
    assert [*table.labels("x"), *table.labels("z")] == ["Zürich", "Genève", "né", "a"]
    assert table.columns["x"].title == "Cité"


def test_a_wrong_encoding_is_named_with_its_cell(tmp_path):
    pd.DataFrame({"x": ["Bern", "Zürich"]}).to_stata(path := tmp_path / "text", version=117)
    with pytest.raises(InputError, match="in row 2, which is not text in utf-8"):
        read(path, ["x"], encoding="utf-8")


@pytest.mark.parametrize(
    ("frame", "terms"),
    [
        (pd.DataFrame({"x": pd.Categorical([3, 1, 2])}), ["x[2]", "x[3]"]),
        (pd.DataFrame({"x": pd.Categorical([2.5, 0.5, 1], ordered=True)}), ["x[1.0]", "x[2.5]"]),
        (pd.DataFrame({"x": pd.Categorical(["3", "1", "2"], ["2", "3", "1"])}), ["x[3]", "x[1]"]),
        (pl.DataFrame({"x": ["z", "a", "m"]}, {"x": pl.Categorical}), ["x[m]", "x[z]"]),
        (pl.DataFrame({"x": ["z", "a", "m"]}, {"x": pl.Enum(["m", "z", "a"])}), ["x[z]", "x[a]"]),
    ],
)
@pytest.mark.parametrize("by_arrow", [False, True])
def test_a_categorical_gives_the_terms_of_its_frame(tmp_path, frame, terms, by_arrow):
    path = tmp_path / "frame"
    if isinstance(frame, pl.DataFrame):
        frame.write_parquet(path, use_pyarrow=by_arrow)
    else:
        frame.to_parquet(path, row_group_size=2 if by_arrow else None)
    X = pd.DataFrame({"x": read_covariate(read(path, ["x"]), "x", is_factor=False)})
    found = Formula("x").fit_transform(X)
    assert list(found) == terms
    pd.testing.assert_frame_equal(found, Formula("x").fit_transform(frame))


@pytest.mark.parametrize("kind", ["parquet", "dta"])
def test_single_precision_gives_the_number_that_was_typed(tmp_path, kind):
    path = write(pd.DataFrame({"x": np.float32([23.1, 0.3])}), tmp_path, kind)
    assert read_numbers(read(path, ["x"]), "x").tolist() == [23.1, 0.3]


def test_parquet_keeps_the_order_of_levels_and_reads_decimals(tmp_path):
    dose = pd.Categorical(["high", "low"], ["none", "low", "high"])
    frame = pd.DataFrame({"dose": dose, "x": [Decimal("1.250"), Decimal(2)], "l": [[1], [2]]})
    table = read(path := write(frame, tmp_path, "parquet"), ["dose", "x"])
    assert read_covariate(table, "dose", is_factor=False).categories.tolist() == ["low", "high"]
    assert read_numbers(table, "x").tolist() == [1.25, 2]
    with pytest.raises(InputError, match="'l' holds list"):
        read(path, ["l"])


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(codes, labels, **flags):
        path, frame = tmp_path / "labelled", pd.DataFrame({"x": codes})
        writer = getattr(pyreadstat, f"write_{request.param}")
        writer(frame, str(path), variable_value_labels={"x": labels})
        return read(path, ["x"], **flags)

    return labelled


def test_value_labels_are_levels_in_the_order_of_their_codes(labelled):
    labels = {1: "never", 2: "former", 3: "current", 9: "unused"}
    factor = read_covariate(labelled([3, 1, 2], labels), "x", is_factor=False)
    assert list(factor) == ["current", "never", "former"]
    assert list(factor.categories) == ["never", "former", "current"]
    codes = read_covariate(labelled([3, 1, 2], labels, no_labels=True), "x", is_factor=False)
    assert codes.tolist() == [3, 1, 2]


def test_a_labelled_code_among_measurements_is_never_used_as_one(labelled):
    with pytest.raises(InputError, match=r"in row 2, which has a value label \('not asked'\)"):
        read_covariate(labelled([20, 999, 31], {999: "not asked"}), "x", is_factor=False)
    for word in ("999", "Not asked"):
        table = labelled([20, 999, 31], {999: "not asked"}, missing=[word], drop=True)
        assert read_covariate(table, "x", is_factor=False).tolist() == [20, 31]


def test_a_negative_code_as_the_reference_gets_a_note(labelled):
    labels = {-2: "Refused", -1: "Not asked", 1: "Yes", 2: "No"}
    with collected() as found:
        read_covariate(labelled([1, 2, -2], labels), "x", is_factor=False)
        read_covariate(labelled([1, 2], labels), "x", is_factor=False)
        scale = labelled([-1, 0, 1], {-1: "worse", 0: "same", 1: "better"})
        read_covariate(scale, "x", is_factor=False)
    assert [(one.values["level"], one.values["flag"]) for one in found] == [("Refused", "x=-2")]


def test_labels_that_are_numbers_count_and_their_codes_do_not(labelled):
    table = labelled([1, 2, 3], {1: "0", 2: "1", 3: "2.5"})
    assert read_as_fitted(table, "x", None).tolist() == [0, 1, 2.5]
    assert "The value labels of 'x' are numbers, and were read as its values." in table.notes[0]


def test_two_codes_with_one_label_are_not_merged(labelled):
    with pytest.raises(InputError, match="several codes have the value label 'other'"):
        labelled([1, 2], {1: "other", 2: "other"})
    with pytest.raises(InputError, match="several codes have the value label '2'"):
        labelled([1, 2], {1: "2"})


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        (["yes", "no"], ["no", "yes"]),
        (["No", "Yes"], ["No", "Yes"]),
        ([0, 1], [0, 1]),
        ([False, True], [False, True]),
        (["0", "1", "1a"], ["0", "1"]),
    ],
)
def test_a_labelled_column_is_read_as_the_model_knows_it(labelled, levels, expected):
    found = read_as_fitted(labelled([0, 1], {0: "no", 1: "yes"}), "x", levels)
    assert repr(found.tolist()) == repr(expected)


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        ({1: "2", 2: "3", 3: "4+"}, ["1", "2", "3", "x"]),
        ({1: "2", 2: "3", 3: "4+"}, [1, 2, 3]),
        ({1: "0", 2: "5", 3: "many"}, None),
        ({1: "4"}, ["1", "2", "3", "4", "x"]),
        ({1: "low", 2: "mid", 3: "high"}, ["low", "2", "3"]),
    ],
)
def test_labels_and_codes_are_never_mixed(labelled, labels, levels):
    with pytest.raises(InputError, match=r"by its label and another by its code|not a level"):
        read_as_fitted(labelled([1, 2, 3], labels), "x", levels)


@pytest.mark.parametrize(
    ("labels", "levels", "expected", "note"),
    [
        ({1: "a", 2: "b"}, ["1", "2", "x"], ["1", "2"], "its codes were used: 1 = 'a', 2 = 'b'"),
        ({1: "2", 2: "x"}, ["1", "2", "x"], ["2", "x"], "read by its value labels"),
        ({1: "True", 2: "False"}, [False, True], [True, False], ""),
        ({2: "not asked"}, ["1", "not asked"], ["1", "not asked"], ""),
    ],
)
def test_a_note_says_whether_labels_or_codes_were_used(labelled, labels, levels, expected, note):
    assert read_as_fitted(table := labelled([1, 2], labels), "x", levels).tolist() == expected
    assert note in table.notes[0] if note else not table.notes


def test_labels_are_numbers_once_the_missing_are_dropped(labelled):
    table = labelled([1, 2, 9], {1: "0", 2: "5", 9: "unknown"}, missing=["unknown"], drop=True)
    assert read_as_fitted(table, "x", None).tolist() == [0, 5]


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize("dtype", ["category", object])
@pytest.mark.parametrize(
    ("encoding", "words"), [("cp1251", ["да", "нет"]), ("cp1252", ["infecção", "não"])]
)
def test_old_stata_names_no_encoding_so_the_guess_is_shown(
    tmp_path, version, dtype, encoding, words
):
    stored = [word.encode(encoding).decode("latin-1") for word in words]
    pd.DataFrame({"x": stored}, dtype=dtype).to_stata(path := tmp_path / "old", version=version)
    guessed, told = read(path, ["x"]), read(path, ["x"], encoding=encoding)
    for table in (guessed, told):
        assert list(read_covariate(table, "x", is_factor=False)) == words
    assert f"read as {encoding}" in guessed.notes[-1]
    assert "read as cp" not in "".join(told.notes)


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, cells in sheets.items():
            sheet = book.create_sheet(name)
            for address, value in cells.items():
                sheet[address] = value
        book.save(path := tmp_path / "book.xlsx")
        return path

    return workbook


def test_a_sheet_is_found_by_its_columns_and_its_rows_are_excels(workbook):
    data = {"B2": "A title", "C4": "x", "C5": 1.5, "C6": " 2,5 ", "C8": "#DIV/0!", "D8": "a"}
    table = read(workbook(notes={"A1": "About"}, data=data), ["x"], drop=True)
    assert (read_numbers(table, "x").tolist(), table.rows.tolist()) == ([1.5, 2.5], [5, 6])
    assert "'x' in 1 (first in row 8" in table.notes[2]


def test_two_sheets_with_the_columns_need_the_flag(workbook):
    path = workbook(old={"A1": "x", "A2": 1}, new={"A1": "x", "A2": 2})
    with pytest.raises(InputError, match=r"'old', 'new' all have the columns.*--sheet"):
        read(path, ["x"])
    assert read_numbers(read(path, ["x"], sheet="new"), "x") == 2


def test_dates_that_excel_has_half_converted_are_refused(workbook):
    path = workbook(data={"A1": "x", "A2": datetime.date(2001, 3, 4), "A3": "23/04/2001"})
    with pytest.raises(InputError, match="'23/04/2001' in row 3, which is text among real dates"):
        read_dates_or_years(read(path, ["x"]), ["x"], "x")


def dates_in(workbook, *cells):
    path = workbook(data={f"A{row}": cell for row, cell in enumerate(["x", *cells], 1)})
    return read_dates_or_years(read(path, ["x"]), ["x"], "x")["x"]


@pytest.mark.parametrize("text", ["26/08/1889", "08/26/1889", "1889-08-26", "26 Aug 1889"])
def test_a_date_before_1900_is_read_from_text(workbook, text):
    found = dates_in(workbook, datetime.date(1909, 2, 13), text)
    assert found.tolist() == [pd.Timestamp(1909, 2, 13), pd.Timestamp(1889, 8, 26)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([datetime.date(1892, 10, 8)], "row 3, .* before 1900.* as text, like 1892-10-08"),
        (["26/08/1889"], "row 3, .* days could all be months.* like 1892-10-08"),
        (["26/08/1889", datetime.date(1909, 2, 13), "26/08/1900"], "row 5, which is text among"),
    ],
)
def test_one_that_could_be_misread_gets_its_cause_and_remedy(workbook, cells, message):
    with pytest.raises(InputError, match=message):
        dates_in(workbook, datetime.date(1909, 2, 12), *cells)


@pytest.mark.parametrize("far", ["CQ1048576", "T1000000", "XFD900"])
def test_a_stray_far_cell_is_named(workbook, far):
    with pytest.raises(InputError, match=f"The cell {far} lies far from the others"):
        read(workbook(data={"A1": "x", "A2": 1, "A1000": 2, far: "x"}), ["x"])


def test_a_header_that_is_merged_over_two_rows_is_named(workbook):
    path = workbook(data={"A1": "x", "B1": "Age", "B2": "entry", "C2": "exit", "A3": 1})
    with pytest.raises(InputError, match=r"merged cells: 'x' is in row 1, and other .* row 2"):
        read(path, ["x", "entry", "exit"])


def test_a_workbook_that_would_fill_the_memory_is_refused(workbook, monkeypatch):
    with pytest.raises(InputError, match="row 1,048,576 and column XFD"):
        read(workbook(data={"A1": "x", "XFD1048576": 1}), ["x"])
    monkeypatch.setattr(_limits, "SHEET_CELLS", 3)
    with pytest.raises(InputError, match="more than the limit of 3 cells"):
        read(workbook(data={"A1": "x", "B2": 1}), ["x"])
    path = workbook(data={"A1": "x", "A2": 1})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**20))
    monkeypatch.setattr(_limits, "UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to"):
        read(path, ["x"])
