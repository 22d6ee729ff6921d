"""CSV and TSV as people save them: the clean file's values, or a message with the way out."""

import datetime
import itertools
import math
import unicodedata

import pytest

from agelogit._cli import _limits
from agelogit._cli._errors import InputError
from agelogit._cli._tables import (
    Reading,
    complete_rows,
    read_covariate,
    read_dates_or_years,
    read_numbers,
    read_table,
)
from agelogit._cli._tables._cells import all_numbers, as_number

CLEAN = "id,site,dose\n1,Zürich,1.5\n2,New York,1234.25\n3,Zürich,-3\n"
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
    "in row 4, which is not text in utf-8": CLEAN.encode().replace(b"3,Z\xc3\xbc", b"3,Z\xfc"),
    "'about 2' in row 6": "A title\n\n" + CLEAN.replace("-3", "about 2"),
    "'inf' in row 4": CLEAN.replace("-3", "inf"),
    "'1e999' in row 4": CLEAN.replace("-3", "1e999"),
    "'1_0' in row 4": CLEAN.replace("-3", "1_0"),
    "'mg' in row 2": CLEAN.replace("dose\n", "dose\n,name,mg\n"),
    "'3.5' in row 4": SEMICOLONS.replace("-3", "3.5"),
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
        *("4/23/2001 12:00:00 AM", "23APR2001:00:00:00"),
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
        (["2001-04-23", "2001-02-30"], "'2001-02-30' in row 3"),
        (["2001-04-23", "37004"], "'37004' in row 3"),
    ],
)
def test_a_date_is_never_guessed(column, cells, message):
    with pytest.raises(InputError, match=message):
        read_dates_or_years(column(cells), ["x"], "x")


def test_the_limits(read, column, monkeypatch):
    cells = [f"{n} mg" for n in range(_limits.LEVELS + 1)]
    assert len(read_covariate(column(cells[1:]), "x", is_factor=False).categories) == 200
    with pytest.raises(InputError, match="201 levels, and the limit is 200"):
        read_covariate(column(cells), "x", is_factor=False)
    for limit in ("ROWS", "FILE_BYTES"):
        with monkeypatch.context() as patch:
            patch.setattr(_limits, limit, 2)
            with pytest.raises(InputError, match="than the limit"):
                read(CLEAN)
