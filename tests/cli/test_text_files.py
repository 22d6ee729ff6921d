"""CSV and TSV as people save them: the clean file's values, or a message with the way out."""

import csv
import datetime
import itertools
import math
import unicodedata

import numpy as np
import pandas as pd
import pytest
from sksurv import datasets

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables import (
    Reading,
    complete_rows,
    read_covariate,
    read_dates_or_years,
    read_numbers,
    read_table,
)
from agelogit._cli._tables._table import all_numbers, as_number
from agelogit._findings import collected

CLEAN = "id,site,dose\n1,Zürich,1.5\n2,New York,1234.25\n3,Zürich,-3\n"
# As R's write.table has it: the header has no cell for the names of the rows.
FROM_R = '"site"|"dose"\n"1"|"Zürich"|1.5\n"2"|"New York"|1234.25\n"7"|"Zürich"|-3\n'
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("site", "dose"), drop=False, **flags):
        path = tmp_path / "cohort.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return complete_rows(read_table(path, wanted, Reading(**flags)), drop=drop)

    return read


@pytest.fixture
def column(read):
    """A tab-separated column x, beside a column that proves nothing."""

    def column(cells, **flags):
        return read("".join(f"a\t{cell}\n" for cell in ["x", *cells]), ["x"], **flags)

    return column


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("1234.25", '"1.234,25"'),
    "thousands": CLEAN.replace("1234", '"1,234').replace(".25", '.25"'),
    "spaced thousands": SEMICOLONS.replace("1234", "1\u202f234"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "  ").replace("New York", '"New York"'),
    "a separator line": f"sep=;\n{SEMICOLONS}",
    "a title": f"Doses, by site; a, b, c, d\n\nsite,all\n{CLEAN}",
    "empty rows": CLEAN.replace("\n2", "\n\n , ,\n  \n2") + ",,\n\n",
    "stray spaces": CLEAN.replace(",", " ,\xa0").replace("New ", "New  "),
    "separators at the ends": CLEAN.replace("\n", ",\n").replace("dose,", "dose"),
    "capitals": CLEAN.replace("site,dose", "SITE,Dose"),
    "a separate accent": CLEAN.replace("Zü", unicodedata.normalize("NFD", "Zü"), 1),
    "typeset numbers": CLEAN.replace("-3", "\u22123").replace("1.5", "\uff11.5E0"),
    "two lines in a cell": CLEAN.replace("New York", '"New\nYork"'),
    **{f"R's row names, {mark!r}": FROM_R.replace("|", mark) for mark in "\t ,;"},
    "R's row names without quotes": FROM_R.replace("|", "\t").replace('"', ""),
    "a cell of 140,000 characters": CLEAN.replace("\n2,", f'\n"{"long, " * 23_334}",'),
    "damage in another column": CLEAN.encode().replace(b"\n2,", b"\n\xe9,"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_it_gives_the_clean_files_values(read, content):
    table = read(content)
    assert list(read_covariate(table, "site", is_factor=False)) == ["Zürich", "New York", "Zürich"]
    assert read_numbers(table, "dose").tolist() == [1.5, 1234.25, -3]


REFUSED = {
    "no table": "",
    "a header, but no rows": "site,dose\n",
    "no column 'dose'. The nearest: 'dosis'": CLEAN.replace("dose", "dosis"),
    "Columns 1, 3 of the file are all named 'dose'": CLEAN.replace("id", "dose"),
    "Row 3 has 4 cell.s., but the header has 3": CLEAN.replace("New York", "York, UK"),
    "Row 4 has 2 cell": CLEAN[:-4],
    "Row 2 has 4 cell": SEMICOLONS.replace(";", ","),
    "A quote .* opens in row 2": 'site,dose,note\na,1,"tall\nb,2,\nc,3,5"\nd,4,\n',
    "A quote .* opens in row 3": 'site,dose,note\na,1,\nb,2,"tall\n' + "c,3,\n" * 30_000,
    "The last row, 5, begins with 'Total'": CLEAN + "Total,,1232.75\n",
    "The last row, 5, begins with 'Median'": CLEAN + "Median,,1.5\n",
    "The last row, 6, begins with 'SD'": CLEAN + "Max,,1234.25\nSD,,712\n",
    "Row 3 begins with 'Mean'": "site,dose\na,1\nMean,1\nN,1\n",
    "in row 4, which is not text in utf-8": CLEAN.encode().replace(b"3,Z\xc3\xbc", b"3,Z\xfc"),
    "'about 2' in row 6": "A title\n\n" + CLEAN.replace("-3", "about 2"),
    "'inf' in row 4": CLEAN.replace("-3", "inf"),
    "'1e999' in row 4": CLEAN.replace("-3", "1e999"),
    "'1_0' in row 4": CLEAN.replace("-3", "1_0"),
    "'mg' in row 2": CLEAN.replace("dose\n", "dose\n,name,mg\n"),
    "'3.5' in row 4": SEMICOLONS.replace("-3", "3.5"),
    "Row 2 has 3 cell": "site,dose\na,1,5\nb,2,5\n",  # decimal commas, and not row names
    "Row 2 has 3 cell.s., but": "site;dose\na;b;1\na;c;2\n",  # nor do row names repeat
    "row.names = FALSE": "site dose\n1 a 2\n2 b 3\n",  # the space could be in a cell
    "two rows.* 'dose' is in row 2, and other names are in row 1": "site,drug,\n,name,dose\na,b,1",
    "is a web page": "\ufeff\n<html><table><tr><td>site</td><td>dose</td></tr></table></html>",
    "web page .HTML.": '<TABLE border="1">\n<tr>\n<td>\nsite\n'.encode("utf-16"),
    "is XML": '<?xml version="1.0"?>\n<Workbook><Row><Cell>site</Cell></Row></Workbook>',
    "is JSON": '[\n  {"site": "a", "dose": 1},\n  {"site": "b", "dose": 2}\n]',
    "JSON, whatever": '{"columns":["id","site","dose","x"],"data":[[1,"a",2,3]]}',
    "'3 mg' in row 4, .* without its unit": CLEAN.replace("-3", "3 mg"),
    "not text": bytes(range(256)),
    "compressed": b"\x1f\x8b\x08",
    "old workbook": b"\xd0\xcf\x11\xe0",
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=list(REFUSED))
def test_a_mistake_is_named_with_its_row_in_the_file(read, message, content):
    with pytest.raises(InputError, match=message):
        read_numbers(read(content), "dose")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Казань"]),
        ("gbk", ["北京市", "上海市", "广东省", "女"]),
        *((encoding, ["男", "女"]) for encoding in ("gbk", "big5", "cp932")),
        ("cp949", ["남", "여"]),
        ("cp1251", ["м", "ж"]),
        ("cp1251", ["Да", "Нет"]),
        ("cp1252", ["créée", "été", "kyllä", "lääke"]),
        ("cp932", ["東京都", "さいたま市", "ほっかいどう"]),
    ],
)
def test_a_code_page_is_detected_and_the_guess_is_shown(read, encoding, words):
    table = read("".join(f"{word},1\n" for word in ["site", *words]).encode(encoding), ["site"])
    assert list(read_covariate(table, "site", is_factor=False)) == words
    assert "--encoding" in table.notes[0]


@pytest.mark.parametrize("flags", [{"encoding": "cp1250"}, {"levels": ["Plzeň"]}])
def test_the_flag_or_a_known_level_settles_the_code_page(read, flags):
    table = read("site\nPlzeň\n".encode("cp1250"), ["site"], **flags)
    assert table.labels("site").tolist() == ["Plzeň"]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_mark_needs_proof_or_the_flag(read, column, cell, point, comma):
    with pytest.raises(InputError, match=f"'{cell}' in row 3.*--decimal"):
        read_numbers(column(["7", cell]), "x")
    for mark, expected in ((".", point), (",", comma)):
        assert read_numbers(column([cell], decimal=mark), "x") == expected
        assert read_numbers(read(f"x;z\n{cell};2{mark}5\n", ["x", "z"]), "x") == expected


def test_a_point_that_is_read_as_thousands_is_reported(column):
    assert read_numbers(table := column(["1,5", "1.234"]), "x").tolist() == [1.5, 1234]
    assert table.notes == ["In 'x', a number such as 1.234 was read as 1234."]


@pytest.mark.parametrize("mark", ".,")
def test_the_quick_way_to_numbers_agrees_with_the_slow_one(mark):
    for letters in itertools.product("10.,e+-", repeat=4):
        quick, slow = all_numbers([cell := "".join(letters)], mark), as_number(cell, mark)
        assert math.isnan(slow) if quick is None else quick[0] == slow, cell


def test_commas_between_cells_prove_a_point_but_never_thousands(read):
    assert read_numbers(read("x,z\n1.234,1\n", ["x"]), "x") == 1.234
    for row in ('"1,234",1', '1.234,"2,5"'):
        with pytest.raises(InputError, match="--decimal"):
            read_numbers(read(f"x,z\n{row}\n", ["x", "z"]), "x")


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", ".", ".a", "NULL", "#N/A", "?", "-"])
def test_a_missing_value_is_an_error_or_is_counted(column, cell):
    with pytest.raises(
        InputError, match=r"1 of 3 rows .* 'x' in 1 \(first in row 3.*--drop-missing"
    ):
        column([1, cell, 2])
    table = column([1, cell, 2], drop=True)
    assert (read_numbers(table, "x").tolist(), table.rows.tolist()) == ([1, 2], [2, 4])
    assert table.notes[0].startswith("1 of 3 rows were dropped")


def test_levels_are_not_taken_for_missing_values(column):
    for cells in (["+", "-"], ["none", "unknown", "None of these"]):
        assert column(cells).labels("x").tolist() == cells
    assert column(["EU", "NA"], levels=["NA"]).labels("x").tolist() == ["EU", "NA"]


def test_the_user_names_more_missing_values(column):
    cells = ["-99", "-99.000", "-99,0", "Refused", "99"]
    assert column(cells, missing=["-99", "refused"], drop=True).rows.tolist() == [6]


def test_a_missing_value_may_hold_in_one_column(read):
    content = "x,z\n9,1\n1,9\n2,a=b\n"
    assert read(content, ["x", "z"], True, missing=["X=9", "a=b"]).rows.tolist() == [3]
    with pytest.raises(InputError, match="'y=9', but the columns in use are 'x', 'z'"):
        read(content, ["x", "z"], missing=["y=9"])


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        ([0, 1, 9], "x=9"),
        ([1, 2, 3, 4, 5, 9], "x=9"),
        ([1, 2, 8, 9], "x=8 x=9"),
        ([*range(12), 99], "x=99"),
        ([0.5, 12.25, 99, 130, 999], "x=999"),
        ([-99, 3, 250], "x=-99"),
        ([-999, -2.5, 3], "x=-999"),
        (range(10), None),
        (range(95, 100), None),
        ([50, 80, 99], None),
        ([3, 700, 999], None),
        ([-9, -5, 4], None),
        ([-3, -1, 5, 6, 7, 8] * 5, "x=-3 x=-1"),
        ([-3, -1, 0, 1, 2] * 5, "x=-3 x=-1"),
        ([-1, 1, 2] * 5, "x=-1"),
        ([-1, 0, 1, 2, 3, 4, 5, 6] * 5, "x=-1"),
        ([-2, 0.4, 21.5, 21.75] * 5, "x=-2"),
        ([-2, 0.4, 21.5, 21.75], None),
        ([-2.5, -1, 0.4, 21.5] * 5, None),
        ([-1, 1] * 5, None),
        ([-2, -1, 1, 2] * 5, None),
        ([-1, 0, 1, 2] * 5, None),
        ([-20, -10, 0, 10, 20, 30] * 5, None),
        ([-6, *[-2, -1, 0, 1, 2, 3, 4, 5, 6] * 5], None),
    ],
)
def test_a_usual_code_far_from_the_other_values_gets_a_note(column, cells, codes):
    for read_it in (read_numbers, lambda *given: read_covariate(*given, is_factor=False)):
        with collected() as found:
            assert read_it(column(cells), "x").tolist() == list(cells)
        assert [one.values["flag"] for one in found] == [codes] * bool(codes)


def test_rounded_measurements_around_zero_get_no_note(column):
    rng = np.random.default_rng(0)
    for mean, spread, digits in itertools.product((0, 2, 5), (1, 3), (0, 1)):
        with collected() as found:
            read_numbers(column(rng.normal(mean, spread, 300).round(digits)), "x")
        assert not found


@pytest.mark.parametrize(
    ("form", "unit"),
    [("{} years", "year"), ("{}y", "y"), ("{} kg/m2", "kg/m2"), ("${}", "$"), ("{}岁", "岁")],
)
def test_a_measurement_with_its_unit_is_a_number_and_gets_a_note(column, form, unit):
    table = column([form.format(age) for age in range(40, 55)])
    with collected() as found:
        assert read_covariate(table, "x", is_factor=False).tolist() == list(range(40, 55))
        assert len(read_covariate(table, "x", is_factor=True).categories) == 15
    assert [(one.code, one.values["unit"]) for one in found] == [("numbers_with_unit", unit)]


@pytest.mark.parametrize(
    "cells",
    [
        ["5 mg", "10 mg", "20 mg"],
        [f"{number}{letter}" for number in range(1, 5) for letter in "abc"],
        [f"{age}-{age + 4} years" for age in range(20, 90, 5)],
    ],
)
def test_levels_that_begin_with_a_number_stay_levels(column, cells):
    with collected() as found:
        assert list(read_covariate(column(cells), "x", is_factor=False)) == cells
    assert not found


def test_percentages_and_mixed_units_are_not_guessed(column):
    with pytest.raises(InputError, match=r"'20%' in row 2 .* percentage.* without the % sign"):
        read_covariate(column([f"{n}%" for n in range(20, 35)]), "x", is_factor=False)
    ages = ["1 year", *(f"{n} years" for n in range(2, 15)), "6 months"]
    with pytest.raises(InputError, match="'6 months' in row 16, among numbers with one unit"):
        read_covariate(column(ages), "x", is_factor=False)


@pytest.mark.parametrize("name", ["aids", "flchain", "gbsg2", "veterans_lung_cancer", "whas500"])
def test_the_numbers_of_public_cohorts_get_no_note(column, name):
    X, y = getattr(datasets, f"load_{name}")()
    for _, values in X.assign(time=y[y.dtype.names[1]]).items():
        if len(numbers := pd.to_numeric(values.astype(object), errors="coerce").dropna()):
            with collected() as found:
                read_numbers(table := column(numbers), "x")
            assert table.notes == found == []


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        ("980 1.490 700", "among whole numbers, first in row 3"),
        ("980 1.490 7.5", None),
        ("2.000 1.490", None),
        ("1993.06 1987.12 1990.1", "could be a month"),
        ("1993.6 1987.12 1990.1", "could be a month"),
        ("12.01 13.11 14.03 12.06 15.1", "could be a month"),
        ("1993.06 1987.13", None),
        ("1993.6 1987.1 1990", None),
        ("1993 1987", None),
        ("1 10.05", None),
    ],
)
def test_a_point_that_may_be_no_decimal_point_gets_a_note(read, cells, note):
    table = read("".join(f"{cell},a\n" for cell in ["x", *cells.split()]), ["x"])
    assert read_numbers(table, "x").tolist() == list(map(float, cells.split()))
    assert note in table.notes[0] if note else not table.notes


def test_a_file_longer_than_a_block_is_read_alike(read):
    rows = "".join(f"P{at},{'abc'[at % 3]},{at % 7}\n" for at in range(1200))
    table = read(f"id,site,dose\n{rows}")
    assert read_numbers(table, "dose").tolist() == [at % 7 for at in range(1200)]
    assert "".join(table.labels("site")) == "abc" * 400
    with pytest.raises(InputError, match="The last row, 1202, begins with 'Total'"):
        read(f"id,site,dose\n{rows}Total,,3594\n")


def test_a_last_row_that_may_be_a_subject_is_kept(read):
    table = read("site,dose\nAnna,1\nMax,2\n")
    assert (len(table.rows), "If it is a summary" in table.notes[0]) == (2, True)
    assert not read("site,dose\nSD,1\nNY,1\nSD,2\n").notes
    assert not read("site,dose\nY,1\nN,2\n").notes


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["0", "1", "1", "yes?"], r"'yes\?' in row 5.*C\(x\)"),
        (["a", "b", "9"], "'9' in row 4, a number among text"),
        (["male", "male", "Male."], "'Male.' in row 4, which is nearly the level 'male'"),
    ],
)
def test_a_stray_cell_makes_no_level_unless_the_formula_asks_for_a_factor(column, cells, message):
    with pytest.raises(InputError, match=message):
        read_covariate(column(cells), "x", is_factor=False)
    assert list(read_covariate(column(cells), "x", is_factor=True)) == cells


def test_flags_and_whole_numbers_keep_their_kind(column):
    assert repr(read_covariate(column(["TRUE", "false"]), "x", is_factor=False).tolist()) == (
        "[True, False]"
    )
    assert repr(read_covariate(column(["1.0", "2"]), "x", is_factor=True).tolist()) == "[1, 2]"


def test_long_identifiers_stay_apart(column):
    cells = ["12345678901234567890", "12345678901234567891", "1.10", "1.1", "007", "7"]
    assert column(cells).labels("x").tolist() == cells


@pytest.mark.parametrize(
    "cell",
    [
        *("2001-04-23", "2001/4/23", "20010423", "2001-04-23T00:00:00", "23/04/2001", "4/23/2001"),
        *("23.04.2001", "23 Apr 2001", "23APR2001", "23-apr-2001", "April 23rd, 2001"),
        *("4/23/2001 12:00:00 AM", "23APR2001:00:00:00", "2001年04月23日", "2001년 4월 23일"),
        *("2001-04-23 00:00:00 UTC", "2001-04-23 00:00:00.000000 UTC", "2001-04-23 CEST"),
    ],
)
def test_the_usual_spellings_of_a_date(column, cell):
    assert read_dates_or_years(column([cell]), ["x"], "x")["x"][0] == datetime.datetime(2001, 4, 23)


def test_the_order_of_day_and_month_needs_proof_or_the_flag(read, column):
    with pytest.raises(InputError, match=r"'03/04/2001' in row 2.*--date-order dmy"):
        read_dates_or_years(column(["03/04/2001"]), ["x"], "x")
    for order, proof, month in (("dmy", "13/01/2001", 4), ("mdy", "01/13/2001", 3)):
        told = column(["03/04/2001"], date_order=order)
        proven = read(f"x,z\n03/04/2001,{proof}\n", ["x", "z"])
        for table in (told, proven):
            assert read_dates_or_years(table, list(table.columns), "x")["x"][0].month == month


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2001", "01/13/2001"], "two orders.*row 2.*row 3"),
        (["23/04/01"], "four digits"),
        (["23-Apr-01"], "four digits"),
        *(([cell], "without a day") for cell in ("2001-04", "04/2001", "APR2001", "2001年4月")),
        (["2001-04-23", "2001-02-30"], "'2001-02-30' in row 3"),
        (["2001-04-23", "37004"], "'37004' in row 3"),
    ],
)
def test_a_date_is_never_guessed(column, cells, message):
    with pytest.raises(InputError, match=message):
        read_dates_or_years(column(cells), ["x"], "x")


def test_the_limits(read, column, monkeypatch):
    cells = [f"ward {n}" for n in range(_limits.LEVELS + 1)]
    assert len(read_covariate(column(cells[1:]), "x", is_factor=False).categories) == 200
    with pytest.raises(InputError, match="201 levels, and the limit is 200"):
        read_covariate(column(cells), "x", is_factor=False)
    for limit in ("ROWS", "FILE_BYTES"):
        with monkeypatch.context() as patch:
            patch.setattr(_limits, limit, 2)
            with pytest.raises(InputError, match="than the limit"):
                read(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_rows_are_counted_before_any_is_read(read, monkeypatch, encoding, end):
    monkeypatch.setattr(_limits, "ROWS", 3)
    content = f"A title\n{CLEAN}".replace("\n", end)
    assert len(read(content.encode(encoding)).rows) == 3
    with pytest.raises(InputError, match="more rows than the limit of 3"):
        read(f"{content}a row that would be refused".encode(encoding))


def test_a_cell_has_a_limit_and_that_of_csv_is_put_back(read, monkeypatch):
    before = csv.field_size_limit()
    monkeypatch.setattr(_limits, "CELL_CHARACTERS", 7)
    with pytest.raises(InputError, match="A cell in row 3 is longer than the limit of 7"):
        read(CLEAN)
    assert csv.field_size_limit() == before
