"""Times that are not what they seem, times along a row, and series at their own times."""

import datetime
import pickle
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.data import _dataset

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(name, times):
    return f"{name},n\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times.split()))


@pytest.mark.parametrize(
    ("name", "times", "options"),
    [
        ("Week", "49 50 51 52 1 2 3", {}),
        ("Week", "3 2 1 52 51", {}),
        ("Week", "49 50 52 1 2", {"time": "Week"}),
        ("Month", "8 9 10 4 5", {}),
        ("doy", "300 330 360 25 55", {}),
        ("Day", "26 28 30 2 4", {}),
        ("Hour", "18 20 22 0 2", {}),
        ("Year", "97 98 99 00 01", {}),
        ("Census", "50 51 52 1 2", {"time": "Census"}),
        ("Time", "22:00:00 23:00:00 01:00:00", {"time": "Time"}),
        ("Time", "2230 2300 0030", {"date_format": "%H%M"}),
        ("Date", "01/11 01/12 01/01 01/02", {"date_format": "%d/%m"}),
        ("Month", "Nov Dec Jan", {"date_format": "%b", "header": 1}),
    ],
)
def test_times_that_start_again_are_refused(read, name, times, options):
    with pytest.raises(ValueError, match="seems to pass .* between lines"):
        read(table(name, times), **options)


def test_a_wrap_is_found_within_each_series(read):
    content = "site,week,n\n" + "".join(f"{site},{week},1\n" for week in (51, 52, 1, 2) for site in "AB")
    with pytest.raises(ValueError, match="New Year between lines 4 and 6"):
        read(content, series="site")
    assert read(content, series="site", date_format="number").time.values.tolist() == [1, 2, 51, 52]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("Week", "5 1 4 2 3"),
        ("Week", "52 40 3 1"),
        ("Day", "1 2 3 4 0"),
        ("Day", "0 30 100 130 200"),
        ("Year", "1999 2000 1998"),
        ("Year", "2020.25 2020.5 2021.25 2021.5"),
        ("Year", "2020.1 2021.1 2022.1"),
        ("Year", "2020.08 2020.17 2020.25 2020.92 2021"),
        ("Time", "0 900 1800 2700"),
        ("Time", "0 20 40 100"),
        ("Time", "0 0.25 0.5 1 1.5 2"),
        ("Time", "0000 0010 0020 0030"),
        ("Time", "0 0.1 0.2 0.3 0.4 0.5 1"),
        ("Date", "1990 1991 2001"),
        ("Date", "150 180 210"),
    ],
)
def test_plain_numbers_stay_plain(read, name, times):
    assert read(table(name, times)).time.values.tolist() == sorted(map(float, times.split()))


def test_replicates_may_return_to_earlier_times(read):
    assert read(table("Hour", "0 8 16 0 8 16"), replicates=True).n.values.tolist() == [0, 3, 1, 4, 2, 5]


@pytest.mark.parametrize(
    ("name", "times", "days"),
    [
        ("Week", "2020-01 2020-02 2020-04", [0, 7, 21]),
        ("Week", "2020-52 2020-53 2021-1", [0, 7, 14]),
        ("Week", "2010-11 2011-12", [0, 371]),
        ("Time", "2020W52 2020W53 2021W01", [0, 7, 14]),
        ("Week", "2019.51 2019.52 2020.01", [0, 7, 14]),
        ("Month", "2020.09 2020.1 2020.11 2021.01", [0, 30, 61, 122]),
    ],
)
def test_a_name_settles_a_code(read, name, times, days):
    data = read(table(name, times))
    assert data.time.values.tolist() == days and data.n.values.tolist() == list(range(len(days)))


@pytest.mark.parametrize(
    ("name", "times", "form", "days"),
    [
        ("Time", "0830 0900 0945", "%H%M", [0, 30 / 1440, 75 / 1440]),
        ("Time", "130 200 230 300", "%H%M", [0, 30 / 1440, 60 / 1440, 90 / 1440]),
        ("Time", "8.3 9 9.3", "%H.%M", [0, 30 / 1440, 60 / 1440]),
        ("Year", "2020.11 2020.12 2021.01", "%Y.%m", [0, 30, 61]),
        ("Date", "2020.09 2020.1 2020.11", "%Y.%m", [0, 30, 61]),
        ("Date", "2020.9 2020.10 2020.11", "%Y.%m", [0, 30, 61]),
        ("time", "199912 200001", "%Y%m", [0, 31]),
        ("time", "201951 201952 202001", "%G%V", [0, 7, 14]),
        ("Date", "240130 240131 240201", "%y%m%d", [0, 1, 2]),
        ("Date", "30012024 31012024 1022024", "%d%m%Y", [0, 1, 2]),
        ("Date", "830 831 901", "%m%d", [0, 1, 2]),
    ],
)
def test_a_doubtful_code_is_refused_with_the_format_that_reads_it(read, name, times, form, days):
    content = table(name, times)
    with pytest.raises(ValueError, match=f"line 2.*date_format='{form}'.*date_format='number'"):
        read(content)
    np.testing.assert_allclose(read(content, date_format=form).time, days, atol=1e-12)
    assert read(content, date_format="number").time.values.tolist() == sorted(map(float, times.split()))


def test_a_quarter_is_no_month(read):
    with pytest.raises(ValueError, match="written like a month"):
        read(table("Quarter", "2020-01 2020-02"))


PLATE = "Cycle Nr.,1,2,3\nTime [s],0,900,1800\nTemp. [C],30,30.1,30\nA1,0.1,0.12,0.15\nA2,0.1,,0.16\n"


@pytest.mark.parametrize(
    "content",
    [
        PLATE,
        PLATE.replace(",", ";").replace("0.1", "0,1"),
        "Date:,2024-01-31\nTime:,10:00:00\nMode,Absorbance\nWavelength,600,nm\n\n" + PLATE + "\nEnd Time:,2024-02-01\n",
        PLATE + "\nGain,60\nRead by a machine\n",
    ],
)
def test_times_along_a_row(read, content):
    data = read(content)
    assert data.time.values.tolist() == [0, 900, 1800] and list(data) == ["Cycle Nr.", "Temp. [C]", "A1", "A2"]
    np.testing.assert_array_equal([data.A1, data.A2], [[0.1, 0.12, 0.15], [0.1, np.nan, 0.16]])


def test_a_plate_of_many_wells(read):
    data = read("Time,0,1,2\n" + "".join(f"W{i},{i},{i + 0.5},7\n" for i in range(1536)))
    assert len(data) == 1536 and data.W700.values.tolist() == [700, 700.5, 7]


def test_a_plate_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", datetime.time(0), datetime.time(6), datetime.time(12)])
    book.active.append(["A1", 1, 2, 4])
    book.save(tmp_path / "plate.xlsx")
    data = jd.read_series(tmp_path / "plate.xlsx")
    assert data.time.values.tolist() == [0, 0.25, 0.5] and data.A1.values.tolist() == [1, 2, 4]


def test_an_unclear_row_of_times_is_refused(read):
    content = "Species,1990,1991\nhare,30,47\nlynx,4,6\n"
    with pytest.raises(ValueError, match="along a row.*time='Species'"):
        read(content)
    assert read(content, time="Species").lynx.sel(time=1991) == 6
    blocks = PLATE + "\n" + PLATE.replace("0.15", "0.75")
    with pytest.raises(ValueError, match="line 2 and again on line 8.*header="):
        read(blocks)
    assert (read(blocks, header=2).A1[-1], read(blocks, header=8).A1[-1]) == (0.15, 0.75)


def test_labels_named_like_times_do_not_turn_a_table(read):
    data = read("From date,2024-01-01,2024-06-30\nRows,2\n\nsample,t,n\nDay 1,0,5\nday,1,6\nnight,2,7\n")
    assert data.n.values.tolist() == [5, 6, 7]


def test_memory_follows_the_values(read):
    content = "jar,day,n\n" + "".join(f"j{s},{d + s / 10007:.6f},{s + d}\n" for s in range(3000) for d in range(10))
    read("t,n\n1,2\n")  # for the imports
    tracemalloc.start()
    data = read(content, series="jar")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # in full, 810 MB
    assert data.n.sel(series="j2500").dropna("time").values.tolist() == list(range(2500, 2510))
    with pytest.raises(ValueError, match="select some first"):
        data.n.load()


@given(seed=st.integers(0, 2**16))
def test_stored_values_behave_as_the_full_array(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"jar": random.choice(list("ABC"), 30), "day": random.permutation(30)})
    frame = frame.assign(kind=random.choice(["x", "y"], 30), n=random.random(30), note=random.choice(["p", "q"], 30))
    options = {"series": "jar", "names": "kind", "values": "n"}
    full = jd.read_series(frame, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_dataset, "_MOST_DENSE_ENTRIES", 0)
        patch.setattr(_dataset, "_MOST_ENTRIES_PER_CELL", 0)
        stored = pickle.loads(pickle.dumps(jd.read_series(frame, **options)))
    for part in ({}, {"series": 1}, {"series": 0, "time": 3}, {"time": slice(20, 2, -3)}, {"time": [7, 1, 7]}):
        assert stored.isel(part).identical(full.isel(part))
    stored.x[0, 0] = 5.0
    assert stored.x[0, 0] == 5
