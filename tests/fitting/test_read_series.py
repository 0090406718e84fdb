import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.fitting import _rows
from tests.fitting.models import real_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "Year,Hare,Lynx\n1900,1230.5,4\n1901,47.25,\n1903,70,9.8\n"


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jd.read_series(path, **options)

    return call


def assert_clean(data):
    columns = {name.lower(): values for name, values in data.data_vars.items()}
    assert sorted(columns) == ["hare", "lynx"] and dict(data.sizes) == {"time": 3}
    np.testing.assert_array_equal(data.time, [1900, 1901, 1903])
    np.testing.assert_array_equal(columns["hare"], [1230.5, 47.25, 70])
    np.testing.assert_array_equal(columns["lynx"], [4, np.nan, 9.8])


SAME = {
    "clean": CLEAN,
    "comments": "# Counts, by year\n#\n" + CLEAN.replace("\n1901", " # cold, wet\n#1902,1,1\n1901"),
    "title": "Pelts, in thousands\nDate,2024-01-31\nRows,3\n\n" + CLEAN,
    "groups": "Time,Counts,\n" + CLEAN,
    "units": CLEAN.replace("Lynx\n", "Lynx\nyears,(1000s),(1000s)\n"),
    "footer": CLEAN + ",,\nTotal,1347.75,13.8\nSource: a ledger\n",
    "savetxt": "# Year Hare Lynx\n1.9e+03  1.2305e3 4\n1901\t47.25 nan\n 1903 70 9.8\n",
    "spaces and case": CLEAN.upper().replace(",", " , "),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1230", "1.230"),
    "thousands commas": CLEAN.replace("1230.5", '"1,230.5"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "empty rows and columns": CLEAN.replace("\n", ",\n,,,\n \n"),
    "NA": CLEAN.replace(",\n", ",NA\n"),
    "reordered": "Lynx,Hare,Year\n9.8,70,1903\n#N/A,47.25,1901\n4,1230.5,1900\n",
    "row numbers": '"","Year","Hare","Lynx"\n"1",1900,1230.5,4\n"2",1901,47.25,NA\n"3",1903,70,9.8\n',
    "notes": 'Year,Hare,Lynx,note\n1900,1230.5,4,"two\nlines, here"\n1901,47.25,,\n1903,70,9.8,ok\n',
}


@pytest.mark.parametrize("form", SAME)
def test_forms_that_give_the_clean_result(read, form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.replace("Year", "Census"), "Census.*time=", {"time": "census"}),
        (CLEAN.replace(",\n", ",nd\n"), r"'nd' on line 3, column 'Lynx'.*missing=\['nd'\]", {"missing": ["nd"]}),
        (CLEAN.replace(",\n", ",#DIV/0!\n"), "line 3", {"missing": "#DIV/0!"}),
        (CLEAN + "1904,5\n", r"line 5 has 2 cells.*skip=\[5\]", {"skip": [5]}),
        (CLEAN + "1904,5,5,2\n", "line 5 has 4 cells", {"skip": [5]}),
        (CLEAN + ",5,5\n", "line 5 has values but no Year", {"skip": [5]}),
        ("Time,Prey,Predator\n" + CLEAN, "header=", {"header": 2}),
    ],
)
def test_a_message_names_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(ValueError, match=f"^data.csv: .*{message}"):
        read(content)
    assert_clean(read(content, **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("Year,Hare\n", "no rows of numbers"),
        ("1,2\n2,3\n3,4\n4,5\n", "no line names the columns"),
        ("Year,n,n\n1,2,3\n", "two columns are named 'n'"),
        ("Year,Month,n\n1900,1,3\n", "'Year' or 'Month' may be the time"),
        ("t,n\n1,inf\n2,3\n", "'inf' on line 2"),
        ("t,n\n1,10²\n2,3\n", "'10²' on line 2"),
        ("t,n\n1,2 mg\n2,3 mg\n", "'2 mg' on line 2"),
        ("t,n\n1,2\nt,m\n2,3\n", "'t' on line 3"),
        ("t;n\n1;2.5\n2;3,5\n", "mixes decimal points"),
        ('t,n,note\n1,2,"open\n2,3,x\n3,4,y\n', "line 2 opens a quotation"),
        ("date,n\n01/02/24,1\n", "four-digit year"),
        ("date,n\n13/02/2024,1\n02/14/2024,2\n", "not a date like the others"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table"),
        (b"PK\x03\x04 broken", "not an .xlsx workbook"),
    ],
)
def test_what_cannot_be_read_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_an_unclear_decimal_mark_is_not_guessed(read, cell, point, comma):
    content = f"t;n\n1;{cell}\n2;987\n"
    with pytest.raises(ValueError, match="line 2.*decimal="):
        read(content)
    assert (read(content, decimal=".").n[0], read(content, decimal=",").n[0]) == (point, comma)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d", "%Y/%m/%d 09:30"]
)
def test_dates_become_days(read, form):
    dates = pd.to_datetime(["2024-03-01", "2024-02-03", "2024-02-28"])
    data = read("Date,n\n" + "".join(f"{date:{form}},{i}\n" for i, date in enumerate(dates)))
    assert data.time.values.tolist() == [0, 25, 27] and data.n.values.tolist() == [1, 2, 0]
    assert str(data.date.values[0]).startswith("2024-02-03")


def test_the_order_of_day_and_month_is_not_guessed(read):
    content = "date,n\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.raises(ValueError, match="'01/02/2024' on line 2.*dayfirst="):
        read(content)
    assert (read(content, dayfirst=True).time[1], read(content, dayfirst=False).time[1]) == (29, 1)
    assert read(content.replace("2024", "24"), date_format="%d/%m/%y").time[1] == 29


def test_code_pages(read):
    with pytest.warns(UserWarning, match="line 1 is not UTF-8.*encoding="):
        assert "Lièvre" in read("Année;Lièvre\n1;2\n".encode("cp1252"))
    assert "рысь" in read("год;рысь\n1;2\n".encode("cp1251"), encoding="cp1251")


def test_a_code_for_gaps_is_noticed(read):
    with pytest.warns(UserWarning, match=r"missing=\[-999\]"):
        read(CLEAN.replace(",\n", ",-999\n"))
    assert_clean(read(CLEAN.replace(",\n", ",-999.0\n"), missing=[-999]))


def test_repeated_times_are_series_or_replicates(read):
    content = "day,site,n\n0,NA,1\n2,NA,2\n0,EU,3\n1,EU,4\n"
    with pytest.raises(ValueError, match="lines 2 and 4 have the same day.*series=.*replicates="):
        read(content)
    data = read(content, series="Site")
    assert data.series.values.tolist() == ["NA", "EU"]
    np.testing.assert_array_equal(data.n, [[1, np.nan, 2], [3, 4, np.nan]])
    assert read(content, replicates=True).n.values.tolist() == [1, 3, 4, 2]


def test_text_and_units_are_kept(read):
    assert read(SAME["notes"]).note.values.tolist() == ["two lines, here", "", "ok"]
    assert read(SAME["units"]).Hare.attrs == {"units": "1000s"}
    assert list(read(CLEAN, columns=["lynx"])) == ["Lynx"]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Read me first"])
    page = book.create_sheet("Counts")
    for row in (["Pelts"], [], [None, "Year", "Hare", "Lynx"], [None, 1900, 1230.5, 4], [None, 1901, "47.25"]):
        page.append(row)
    page.append([None, 1903, 70, 9.8])
    book.save(path)
    assert_clean(jd.read_series(path))
    page = book.create_sheet("Dated")
    for row in (["date", "n"], [datetime.date(2024, 2, 1), 1], [datetime.datetime(2024, 3, 1, 12), 2]):
        page.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="Counts, Dated.*sheet="):
        jd.read_series(path)
    assert jd.read_series(path, sheet="Dated").time.values.tolist() == [0, 29.5]
    page["B3"] = "=B2*2"
    book.save(path)
    with pytest.raises(ValueError, match="formula in B3 has no saved value"):
        jd.read_series(path, sheet=2)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(_rows, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="larger than"):
        read(CLEAN)


@given(
    values=st.lists(st.floats(-1e9, 1e9).map(lambda x: round(x, 3)) | st.just(np.nan), min_size=2, max_size=8),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_is_read_back_or_refused(tmp_path_factory, values, style, encoding):
    path = tmp_path_factory.mktemp("series") / "data.txt"
    table = pd.DataFrame({"n": values, "time": np.arange(len(values))[::-1]})
    table.to_csv(path, sep=style[0], decimal=style[1], encoding=encoding, index=False)
    with warnings.catch_warnings(action="ignore"):
        try:
            data = jd.read_series(path)
        except ValueError as error:
            assert "decimal=" in str(error)
            data = jd.read_series(path, decimal=style[1])
    np.testing.assert_array_equal(data.n, values[::-1])


def test_the_chemostat_file_keeps_its_gaps_and_zeros():
    path = real_file("C1.csv")
    data, plain = jd.read_series(path), np.genfromtxt(path, delimiter=",", skip_header=1)
    assert data.sizes["time"] == 366 and (data["rotifers (animals/ml)"] == 0).any()
    np.testing.assert_array_equal(np.column_stack([data.time, *data.data_vars.values()]), plain)
