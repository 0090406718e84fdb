import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.data import _rows
from tests.fitting.models import real_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "Year,Hare,Lynx\n1900,1230.5,4\n1901,47.25,\n1903,70,9.8\n"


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["Lièvre", "algae (µg/l)", "ÄÖÜ", "m² ± ‰ °C"])
def test_names_survive_their_encoding(read, name, encoding):
    assert list(read(f"t;{name}\n1;2\n2;–\n".encode(encoding))) == [name]


def test_utf_8_with_many_symbols_is_not_garbled(read):
    data = read("Date,Algae (µg/l),Rotifers\n2024-03-01,1230.5,12\n2024-03-14,47.25,\n2024-03-20,−0.5,9\n")
    assert data["Algae (µg/l)"].values.tolist() == [1230.5, 47.25, -0.5]


def test_other_encodings_are_named(read):
    assert "рысь" in read("год;рысь\n1;2\n".encode("cp1251"), encoding="cp1251")
    with pytest.raises(ValueError, match="encoding="):
        read(CLEAN.encode("utf-16-be"))
    assert_clean(read(CLEAN.encode("utf-16-be"), encoding="utf-16-be"))
    assert_clean(read(CLEAN.encode("utf-8-sig"), encoding="utf-8"))
    for wrong in ("utf-8", "no such"):
        with pytest.raises(ValueError, match="check encoding="):
            read("t,é\n1,2\n".encode("cp1252"), encoding=wrong)


@pytest.mark.parametrize("code", ["-999", "-999.0", "-9999", "-999.9"])
def test_a_code_far_from_the_values_is_a_gap(read, code):
    assert_clean(read(CLEAN.replace(",\n", f",{code}\n")))
    winter = f"day,temp\n1,-3.5\n2,{code}\n3,-2.5\n4,0.5\n5,-0.5\n"
    assert read(winter).temp.mean() == -1.5
    assert read(winter, missing="").temp[1] == float(code)


@pytest.mark.parametrize(("code", "other"), [(-99, -30), (-999, -400), (9999, 12), (999.9, 20)])
def test_a_code_that_may_be_a_value_is_refused(read, code, other):
    content = f"day,x\n1,{other}\n2,{code}\n3,1\n"
    with pytest.raises(ValueError, match=rf"line 3.*missing=\[{code}\].*missing=''"):
        read(content)
    assert np.isnan(read(content, missing=[code]).x[1]) and read(content, missing="").x[1] == code


@pytest.mark.parametrize("values", [[-120, -99, 4], [-800, -999, 0], [10, 100, 999], [999, 999, 999]])
def test_nines_among_like_values_are_data(read, values):
    assert read("t,x\n" + "".join(f"{t},{x}\n" for t, x in enumerate(values))).x.values.tolist() == values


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


def test_formatted_empty_cells_do_not_count_as_data(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    for row in (["Year", "Hare", "Lynx"], [1900, 1230.5, 4], [1901, 47.25], [1903, 70, 9.8]):
        book.active.append(row)
    for row in range(1, 401):
        book.active.cell(row, 16384).fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")
    book.save(path)
    assert_clean(jd.read_series(path))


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
            data = jd.read_series(path, missing="")
        except ValueError as error:
            assert "decimal=" in str(error)
            data = jd.read_series(path, decimal=style[1], missing="")
    np.testing.assert_array_equal(data.n, values[::-1])


def test_the_chemostat_file_keeps_its_gaps_and_zeros():
    path = real_file("C1.csv")
    data, plain = jd.read_series(path), np.genfromtxt(path, delimiter=",", skip_header=1)
    assert data.sizes["time"] == 366 and (data["rotifers (animals/ml)"] == 0).any()
    np.testing.assert_array_equal(np.column_stack([data.time, *data.data_vars.values()]), plain)


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("Survey date,T,n\n2023-03-01,9.5,1\n2023-03-04,7.5,2\n2023-03-09,8,3\n", {}, [0, 3, 8]),
        ("T (°C),hours elapsed,n\n19,0,1\n20,2,2\n21,4,3\n", {}, [0, 2, 4]),
        ("Visit,Day length,n\n2023-03-01,11,1\n2023-03-04,11.2,2\n2023-03-09,11.5,3\n", {}, [0, 3, 8]),
        ("t,T,n\n0,9,1\n1,8,2\n2,7,3\n", {}, [0, 1, 2]),
        ("Winter,n\n1998-99,1\n1999-00,2\n2001-02,3\n", {}, [1998, 1999, 2001]),
        ("Year,n\n2009/2010,1\n2010/2011,2\n2011/2012,3\n", {}, [2009, 2010, 2011]),
        ("Month,n\n2001-02,1\n2001-03,2\n2001-04,3\n", {}, [0, 28, 59]),
        ("Month,n\n199912,1\n200001,2\n200002,3\n", {}, [0, 31, 62]),
        ("ISO week,n\n202052,1\n202053,2\n202101,3\n", {}, [0, 7, 14]),
        ("Day,n\n2020365,1\n2020366,2\n2021001,3\n", {}, [0, 1, 2]),
        ("Time,n\n6:00:00,1\n18:00:00,2\n48:00:00,3\n", {}, [0.25, 0.75, 2]),
        ("Time,n\n6:00:00,1\n18:00:00,2\n48:00:00,3\n", {"date_format": "%H:%M:%S"}, [0, 0.5, 1.75]),
        ("Month,Year,n\n12,1999,1\n1,2000,2\n3,2000,3\n", {"time": ["Month", "Year"]}, [0, 31, 91]),
        ("Year,doy,n\n1999,365,1\n2000,1,2\n2000,9,3\n", {"time": ["Year", "doy"], "date_format": "%Y %j"}, [0, 1, 9]),
        (
            "Date,Time,n\n30.04.2024,18:00,1\n01.05.2024,00:00,2\n01.05.2024,18:00,3\n",
            {"time": ["date", "time"]},
            [0, 0.25, 1],
        ),
        ("day,m,day,n\n0,5,1,1\n2,6,4,2\n,,7,3\n", {"columns": ["n"]}, [1, 4, 7]),
        ("Year,Month,n\n1999,Dec,1\n2000,Jan,2\n,Mar,3\n", {"time": ["Year", "Month"]}, [0, 31, 91]),
        ("Date,Hour,n\n2024-04-30,18,1\n2024-05-01,0,2\n,18,3\n", {"time": ["Date", "Hour"]}, [0, 0.25, 1]),
        ("Day,Hour,n\n0,6,1\n0,18,2\n2,0,3\n", {"time": ["Day", "Hour"]}, [0.25, 0.75, 2]),
        ("Time,n\n6:00,1\n18:00,2\n48:00,3\n", {"date_format": "%H:%M"}, [0, 0.5, 1.75]),
        ("Week,n\n2020-W52,1\n2020-W53,2\n2021-W01,3\n", {}, [0, 7, 14]),
        ("Y,W,n\n2020,52,1\n2020,53,2\n2021,1,3\n", {"time": ["Y", "W"], "date_format": "%G %V"}, [0, 7, 14]),
        ("day n\n1 5 1\n2 6 2\n3 8 3\n", {"row_names": True}, [5, 6, 8]),
        ('"day","n"\n"1",5,1\n"2",6,2\n"3",8,3\n', {}, [5, 6, 8]),
        ('"site";"day";"n"\n"A";5;1;\n"A";6;2;\n"A";8;3;\n', {}, [5, 6, 8]),
        ("Day,Marten 1,Juniper 2,n\n0,5,5,1\n1,5,5,2\n2,5,5,3\n", {}, [0, 1, 2]),
        ("Day,n,Light\n0,1,50 lux\n1,2,50 lux\n2,3,50 lux\n", {}, [0, 1, 2]),
        ('"year"\t"n"\n"4"\t1990\t1\n"7"\t1991\t2\n"9"\t1992\t3\n', {}, [1990, 1991, 1992]),
    ],
)
def test_the_time_is_found_and_read(read, content, options, times):
    data = read(content, **options)
    assert (data.time.values.tolist(), data.n.values.tolist()) == (times, [1, 2, 3])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("T,Time_h,n\n20,0,1\n21,1,2\n", {}, "'T' or 'Time_h' may be the time"),
        ("Sample,T,n\n1,20,1\n2,23,2\n3,21,3\n", {}, "'T' is not in order.*time="),
        ("Time,n\n22:00:00,1\n23:00:00,2\n01:00:00,3\n", {}, "'Time' is not in order"),
        ("Year,Week,n\n2001,1,1\n2001,2,2\n", {"time": ["Year", "Week"]}, "date_format="),
        ("day,n,day,n\n0,5,1,1\n", {}, "two columns are named 'n'"),
        ("day n\n1 5 7\n2 6 8\n", {}, "line 2 has 3 cells.*row_names=True"),
        ("Time,n\n0:30,1\n25:00,2\n", {}, "hours or minutes.*date_format='%H:%M'"),
        ("Year,Month,n\n2001,12,1\n2001,13,2\n", {"time": ["Year", "Month"]}, "'2001 13' on line 3"),
        ("day,mite,n\n0,a,1\n0,b,2\n", {}, "differ in 'mite'.*series=.*names= and values="),
        ("day,mite,n\n0,a,1\n", {"names": "mite"}, "both names=.*and values="),
        ("day,mite,n\n0,a,1\n", {"names": "mite", "values": "n", "series": "mite"}, "'mite' is named twice"),
        ("day,mite,n\n0,a,few\n1,a,many\n", {"names": "mite", "values": "n"}, "'few' on line 2"),
        ("pond,day,n\nA,0,1\nA,1,2\n,2,3\n", {"series": "pond"}, "line 4 has values but no pond"),
    ],
)
def test_a_doubtful_layout_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_dated_index_comes_before_a_temperature():
    frame = pd.DataFrame({"T": [4.0, 5, 6], "n": [1, 2, 3]}, pd.date_range("2022-05-01", periods=3, freq="7D"))
    assert jd.read_series(frame).time.values.tolist() == [0, 7, 14]


@pytest.mark.parametrize(
    ("content", "series", "labels"),
    [
        ("cage;day;n\n#1;0;1\n#1;1;2\n#2;0;3\n#2;1;4\n", "cage", ["#1", "#2"]),
        ("# Cages\ncage,day,n\nold,0,1\nold,1,2\n#old,2,9\n# 2,0,3\n# 2,1,4\n", "cage", ["old", "# 2"]),
        ("cage,day,n\nleft,0,1\n,1,2\nright,0,3\n,1,4\n", "cage", ["left", "right"]),
        ("diet,cage,day,n\nrich,1,0,1\n,,1,2\n,2,0,3\n,,1,4\n", ["diet", "cage"], ["rich, 1", "rich, 2"]),
    ],
)
def test_labels_of_series(read, content, series, labels):
    data = read(content, series=series)
    assert data.series.values.tolist() == labels and data.n.values.tolist() == [[1, 2], [3, 4]]


def test_a_comment_that_may_be_a_labelled_row_is_noticed(read):
    with pytest.warns(UserWarning, match="Line 3 was left out as a comment"):
        read("cage,day,n\nold,0,1\n#B,0,2\n", series="cage")


def test_a_lone_capital_t_is_noticed(read):
    with pytest.warns(UserWarning, match="time='T'"):
        read("Sample,T,n\n1,20,1\n2,21,2\n")


def test_a_time_column_for_each_species(read):
    data = read("day,prey,day,predator\n0,5,0,1\n2,6,3,2\n,,7,3\n")
    assert data.time.values.tolist() == [0, 2, 3, 7] and list(data) == ["prey", "predator"]
    np.testing.assert_array_equal(data.to_dataarray(), [[5, 6, np.nan, np.nan], [1, np.nan, 2, 3]])


def test_a_label_that_may_be_mistyped_is_noticed(read):
    with pytest.warns(UserWarning, match="'Algae' and 'algae' were kept apart"):
        read("day,kind,n\n0,Algae,1\n1,algae,2\n", names="kind", values="n")
    assert list(read("day,kind,n\n0,AA,1\n0,Aa,2\n", names="kind", values="n")) == ["AA", "Aa"]


def test_a_long_table(read):
    content = "jar,day,mite,n,se,heat\nA,0,prey,1,.1,20\nA,0,foe,2,.2,20\nA,1,prey,3,.3,21\nB,1,foe,4,.4,25\n"
    data, gap = read(content, names="mite", values="n", series="jar"), np.nan
    assert list(data) == ["prey", "foe", "se of prey", "se of foe", "heat"]
    np.testing.assert_array_equal([data.prey, data.foe], [[[1, 3], [gap, gap]], [[2, gap], [gap, 4]]])
    np.testing.assert_array_equal(data.heat, [[20, 21], [gap, 25]])
    assert data.sampled.values.tolist() == [[True, True], [False, True]]


@given(seed=st.integers(0, 2**16), form=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]))
def test_a_long_file_gives_what_was_written(tmp_path_factory, seed, form):
    random, path, rows = np.random.default_rng(seed), tmp_path_factory.mktemp("series") / "data.txt", 1000
    values = np.where(random.random(rows) < 0.1, np.nan, random.lognormal(0, 5, rows))
    jars = [["01", "1.10"], ["#1", "#2"], ["NA", 'a, "b"; c']][seed % 3]
    days = np.cumsum(random.random(rows // 2))
    table = pd.DataFrame({"jar": np.tile(jars, rows // 2), "day": np.repeat(days, 2), "n": values})
    lines = table.to_csv(sep=form[0], decimal=form[1], na_rep=random.choice(["NA", "#N/A", "nd"]), index=False)
    lines = lines.splitlines()
    for extra in ("", "# refilled", form[0] * 2):
        lines.insert(random.integers(1, rows), extra)
    path.write_text("\n".join(["Counts", *lines, "Counted by eye"]))
    data = jd.read_series(path, series="jar", missing="nd")
    assert data.series.values.tolist() == jars
    np.testing.assert_array_equal(data.time, days)
    np.testing.assert_array_equal(data.n.values.T.ravel(), values)


@pytest.mark.parametrize(
    ("row", "usual", "message"),
    [
        ("500;x", "2.5", "'x' on line 502"),
        ("500;inf", "2.5", "'inf' on line 502"),
        ("500;2,5", "2.5", "'2,5' on line 502"),
        ("500", "2.5", "line 502 has 1 cells"),
        ("500;1;2", "2.5", "line 502 has 3 cells"),
        (";1", "2.5", "line 502 has values but no day"),
        ("499;1", "2.5", "lines 501 and 502"),
        ("500;1.234", "7", "'1.234' on line 502 may be"),
    ],
)
def test_a_fault_in_the_middle_of_a_long_file(read, row, usual, message):
    content = "day;n\n" + "".join(f"{row}\n" if day == 500 else f"{day};{usual}\n" for day in range(1000))
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, skip=[502]).n.values.tolist() == [float(usual)] * 999


def test_one_cell_in_the_middle_shows_the_decimal_mark(read):
    content = "day,n\n" + "".join('500,"2,5"\n' if day == 500 else f"{day},1.234\n" for day in range(1000))
    assert set(read(content).n.values) == {1234, 2.5}


@pytest.mark.parametrize(
    ("name", "options", "layout", "time"),
    [
        ("hudson-bay-lynx-hare.csv", {}, {"comment": "#", "skipinitialspace": True}, "Year"),
        ("bsflu.csv", {}, {"sep": ";"}, "day"),
        ("parus.csv", {}, {"sep": ";", "comment": "#"}, "year"),
        ("lakeWAplankton.csv", {"time": ["Year", "Month"]}, {}, ["Year", "Month"]),
    ],
)
def test_published_tables(name, options, layout, time):
    data, plain = jd.read_series(real_file(name), **options), pd.read_csv(real_file(name), **layout).set_index(time)
    np.testing.assert_array_equal(data.to_dataarray().T, plain)
    times = [*zip(data.date.dt.year.values, data.date.dt.month.values, strict=True)] if options else data.time.values
    assert list(data) == list(plain) and list(times) == list(plain.index)


def test_published_experiments():
    def assert_holds(series, times, values):
        np.testing.assert_allclose(series.sel(time=times.to_numpy()), values, rtol=1e-15)
        assert series.count() == values.count()

    data = jd.read_series(path := real_file("gause_1934_science_f02_03.csv"), series="Treatment")
    for treatment, rows in pd.read_csv(path).groupby("Treatment"):
        assert_holds(data.Volume_Species2.sel(series=treatment), rows.Day, rows.Volume_Species2)
    path = real_file("huffaker_1963.csv")
    data = jd.read_series(path, names="Species", values="Individuals", series="Treatment")
    for (treatment, species), rows in pd.read_csv(path).groupby(["Treatment", "Species"]):
        assert_holds(data[species].sel(series=treatment), rows.Weeks, rows.Individuals)
    data = jd.read_series(path := real_file("VeilleuxMS_fig11a.csv"))
    plain = pd.read_csv(path, header=4, usecols=range(4)).dropna()
    assert_holds(data.paramecium, plain["time"], plain.paramecium)
    assert_holds(data.didinium, plain["time.1"], plain.didinium)
