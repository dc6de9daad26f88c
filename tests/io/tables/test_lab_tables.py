"""Tables as labs' programs save them. `files/` holds small files in the manner of each."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pathmi_xr as pm

pytestmark = pytest.mark.quick

FOLDER = Path(__file__).parent / "files"
WIDE = {"time": 0, "F": slice(1, None)}
ROWS = {"sample": 0, "F": slice(1, None)}
LONG = {"sample": "cell", "time": "t", "F": "y"}
NAN = np.nan


@pytest.fixture
def file(tmp_path):
    """It takes the name of a shipped file, or a text in which | ends a line."""

    def path_of(text):
        if text.endswith((".csv", ".xlsx")):
            return FOLDER / text
        (tmp_path / "cells.csv").write_text(text.replace("|", "\n"), "utf-8")
        return tmp_path / "cells.csv"

    return path_of


def read(path, columns, note=None, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = pm.read_traces(path, columns, **options)
    notes = " ".join(str(x.message) for x in caught)
    assert re.search(note, notes) if note else not notes, notes
    return table


def traces(table):
    groups = table.groupby("sample", sort=False) if "sample" in table else [(None, table)]
    return {label: dict(zip(rows.time, rows.F, strict=True)) for label, rows in groups}


def assert_traces(table, expected):
    np.testing.assert_equal(traces(table), expected)
    assert len(table) == sum(map(len, expected.values()))


FIRST, SECOND = {0: 10.5, 1: 11.5, 2: 12.5}, {0: 20.5, 1: 21.5, 2: 22.5}
THREE = {"c1": {0: 10, 5: 20}, "c2": {0: 14, 5: 26}, "c3": {0: 12, 5: 23}}
TWO = {"a": {0: 1, 5: 2}, "b": {0: 3, 5: 4}}
READINGS = [
    ("writematrix.csv", WIDE, {1: FIRST, 2: SECOND}, None),
    ("savetxt.csv", WIDE, {"cell1": FIRST, "cell2": SECOND}, None),
    ("prism.csv", WIDE, {i: {0: i, 5: 10 + i, 10: 20 + i} for i in range(1, 9)}, None),
    ("clock.csv", ROWS, {"A1": {0: 1, 25: 2, 50: 3, 75: 4, 100: 5}}, None),
    ("unit.csv", ROWS, {"a": {0: 1, 5: 2, 10: 3}}, None),
    ("summary.csv", ROWS, THREE, "lines 5, 6: 'Mean', 'SD' sum up"),
    (
        "ijsumm.csv",
        {"time": 0, "F": ["Mean1", "Mean2"]},
        {"Mean1": {1: 10, 2: 14, 3: 12}, "Mean2": {1: 20, 2: 26, 3: 23}},
        "'Mean', 'SD', 'Min', 'Max' sum up",
    ),
    (
        "none.csv",
        {"sample": "TRACK_ID", "time": "FRAME", "F": "I"},
        {0: {0: 5, 1: 6}},
        "lines 4, 5",
    ),
    (
        "blank2.csv",
        {"sample": ["site", "label"], "time": "frame", "F": "I"},
        {"1/1": {0: 5, 1: 6}},
        "lines 4, 5: label gives no label",
    ),
    (
        "trackmate7.csv",
        {"sample": "TRACK_ID", "time": "POSITION_T", "F": "MEAN_INTENSITY_CH1"},
        {0: {0: 12.5, 5: 13.5}},
        None,
    ),
    ("trackmate7.csv", {"sample": 1, "time": 2, "F": 3}, {0: {0: 12.5, 5: 13.5}}, None),
    ("units.csv", {"sample": "cell", "time": "time", "F": "GFP"}, {1: {0: 5, 1: 6}}, None),
    # Headers
    ("Plate 3, day 2, by me||t,a,b|0,1,3|5,2,4", WIDE, TWO, None),
    ("Interval,5|t,a,b|min,a.u.,a.u.|0,1,3|5,2,4", {"time": "t", "F": ["a", "b"]}, TWO, None),
    ("Interval,5|t,a,b|min,a.u.,a.u.|0,1,3|5,2,4", WIDE, TWO, None),
    ("96,wells|t,a,b|0,1,3|5,2,4", WIDE, TWO, None),
    ("Time,10:31|Time,a,b|0,1,3|5,2,4", {"time": "Time", "F": slice(1, None)}, TWO, None),
    ("# t a b|0 1 3|5 2 4", WIDE, TWO, None),
    ("Day 2, plate 3||0,10.5,20.5|1,11.5,21.5|2,12.5,22.5", WIDE, {1: FIRST, 2: SECOND}, None),
    ("w t0 t5|a 1 2|b 3 4||Saved on 2024-01-05 by me", ROWS, TWO, "line 5: .* is no row"),
    ("A title|0,10.5,20.5|1,11.5,21.5|2,12.5,22.5", WIDE, {1: FIRST, 2: SECOND}, None),
    ("0,1,2|0,1,3|5,2,4", WIDE, {1: TWO["a"], 2: TWO["b"]}, None),
    ('"time|(min)",a,b|0,1,3|5,2,4', {"time": "time (min)", "F": ["a", "b"]}, TWO, None),
    ('"Movie 3|t,a,b|0,1,3|5,2,4', WIDE, TWO, None),
    (",GFP,GFP|well,0,5|a,1,2|b,3,4", ROWS, TWO, None),
    ("# id,0,5|a,1,2|b,3,4", ROWS, TWO, None),
    ("id,t0,t5|,(a.u.),(a.u.)|a,1,2|b,3,4", ROWS, TWO, None),
    ("t;a;b|0;1,0;3,0|5;2,0;4,0", WIDE, TWO, None),
    ("t a b|0 1,0 3,0|5 2,0 4,0", WIDE, TWO, None),
    ("b,5,4|cell,t,y|a,0,1", LONG, {"a": {0: 1}}, "line 1 has numbers, but stands above"),
    ("cell, 0 min, 5 min|a, 1, 2|b, 3, 4", ROWS, TWO, None),
    ("t,a,b,Remarks|0,1,3,blurred|5,2,4", WIDE, TWO, "under Remarks is text"),
    ("w,t0,t5,Remarks|a,1,2,blurred|b,3,4", ROWS, TWO, "under Remarks is text"),
    ("cell;t;y;area|a;0;1,000;2,5|a;5;2,000;3", LONG, {"a": TWO["a"]}, None),
    # Labels
    ("w,t0,t5|1E1,1,2|1E2,3,4", ROWS, {"1E1": TWO["a"], "1E2": TWO["b"]}, None),
    ("w,t0,t5|007,1,2|8,3,4", ROWS, {"007": TWO["a"], "8": TWO["b"]}, None),
    ("w,t0,t5|None,1,2|EGF,3,4", ROWS, {"None": TWO["a"], "EGF": TWO["b"]}, None),
    ("w,t0,t5|#1,1,2|#2,3,4", ROWS, {"#1": TWO["a"], "#2": TWO["b"]}, None),
    ("cell,t,y|a,0,1|,5,2|b,0,3|,5,4", LONG, TWO, "takes the label above"),
    ("w,t0,t5|a,1,2|c,,|b,3,4", ROWS, TWO | {"c": {0: NAN, 5: NAN}}, None),
    # Summaries and remarks
    ("w,t0,t5|a,1,2|b,3,4|total,7,1", ROWS, TWO | {"total": {0: 7, 5: 1}}, "'total' is kept"),
    ("w,t0,t5|a,1,2|b,3,4|Total,4,6", ROWS, TWO, "'Total' sum"),
    ("w,t0,t5|Average,2,3|a,1,2|b,3,4", ROWS, TWO, "'Average' sum"),
    ("t,a,b|0,1,3|5,2,4|Mean,9,9", WIDE, TWO, "'Mean' sum"),
    ("t,a,b,Average,Err|0,1,3,2,1|5,2,4,3,1", WIDE, TWO, "'Average', 'Err' sum"),
    ("w,t0,t5|a,1,2|b,3,4|Saved by me", ROWS, TWO, "line 4: 'Saved by me' is no row"),
    ("t,a,b|0,1,3|5,2,4||Gain,80,80", WIDE, TWO, "line 5: 'Gain, 80, 80' is no row"),
    ("t,a,b|0,1,3|drug added|5,2,4", WIDE, TWO, "line 3: 'drug added' is no row"),
    ("t,a,b|0,1,3|#2,9,9|5,2,4", WIDE, TWO, "begin with #"),
    ("t,a,b|0,1,3|t,a,b|5,2,4", WIDE, TWO, None),
    ("cell,t,y|a,0,1|a,5,2|cell,t,y|b,0,3|b,5,4", LONG, TWO, None),
    ("w,0,5|a,1,2|w,0,5|b,3,4", ROWS, TWO, None),
    ('cell,t,y,note|a,0,1,"two|lines"|a,5,2|b,0,3|b,5,4', LONG, TWO, None),
    ("t,a,b,c|0,1,3,|5,2,4,", WIDE, TWO | {"c": {0: NAN, 5: NAN}}, "no value at all under c"),
]


@pytest.mark.parametrize(("text", "columns", "expected", "note"), READINGS)
def test_readings(file, text, columns, expected, note):
    assert_traces(read(file(text), columns, note), expected)


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        ("matlab_x.csv", ROWS, r"'x0_5'.* times=\["),
        ("rneg.csv", ROWS, r"'X.10'.* times=\["),
        ("thousand.csv", ROWS, r"'1,200'.* times=\["),
        ("cell;0;600;1.200|a;1;2;3", ROWS, r"'1.200'.* times=\["),
        ("cell,t-10,t-5|a,1,2", ROWS, r"'t-5'.* times=\["),
        ("c1,10,20|c2,14,26", ROWS, r"line 1 looks like a cell's values.* times=\["),
        ("a,7,3|b,14,26", ROWS, "line 1 looks like a cell's values"),
        ("cell,f1,f2|time (s),0,30|a,1,2", ROWS, r"line 2 holds times.*rows=slice\(1, None\)"),
        ('cell,t,y|a,0,1|"a,5,2|b,0,3', LONG, "line 3: a quote is opened"),
        ('cell,t,y|a,0,1|"a,5,2|b,0,3|"b,5,4', LONG, "line 3: a quote is opened"),
        ("t,a,b|0,1|5,2", WIDE, "names the column 'b', but the rows end"),
        ("t   a   b|0   1   3|5       4", WIDE, "line 3 has too few values"),
        ("t,a|0,5,1,5|1,5,2,5", WIDE, "line 2: there are more values"),
        ("t,a,b|0,1,3|5,2,4,7", WIDE, "line 3: there are more values"),
        ("t,a,b|0,1,3|5,2,4||0,7,7|5,8,8", WIDE, r"rows=\[0, slice\(4, 6\)\]"),
        ("t,a,b|0,1,3|t,c,d|5,2,4", WIDE, r"2 blocks.*rows=slice\(2, 4\)"),
        ("w,0,5|a,1,2||RFP|w,0,5|a,3,4", ROWS, r"rows=slice\(4, 6\) for 'RFP'"),
        ("t,y|01/02/2024,1|02/02/2024,2", {"time": "t", "F": "y"}, "the day or the month"),
        ("", WIDE, "no table"),
    ],
)
def test_what_is_ambiguous_is_refused(file, text, columns, cause):
    with pytest.raises(ValueError, match=cause):
        pm.read_traces(file(text), columns)


def test_each_block_is_read_with_the_rows_that_the_error_shows(file):
    columns = {"time": "Time", "F": ["A1", "A2"]}
    with pytest.raises(ValueError, match=r"'OD600'.*'GFP'") as error:
        pm.read_traces(file("blocks.csv"), columns)
    blocks = [
        slice(int(a), int(b)) for a, b in re.findall(r"slice\((\d+), (\d+)", str(error.value))
    ]
    density, light = (traces(read(file("blocks.csv"), columns, rows=x)) for x in blocks)
    assert density["A2"] == {0: 0.2, 300: 0.25} and light["A1"] == {25: 2000, 325: 2400}
    assert len(read(file("blocks.csv"), columns, rows=[1, slice(7, None)])) == 4


def test_times_take_the_place_of_the_headers(file):
    times = [0, 0.5, 1, 1.25, 2]
    expected = {"a": dict(zip(times, [1, 2, 3, 4, 5], strict=True))}
    assert_traces(read(file("matlab_x.csv"), ROWS, times=times), expected)
    assert_traces(read(file("a,1,2|b,3,4"), ROWS, times=[0, 5]), TWO)
    assert_traces(read(file("cell,1,2|a,1,2|b,3,4"), ROWS, times=np.array([0, 5])), TWO)
    numbered, every = file("0,1,2|7,8,9"), {"F": slice(None)}
    with pytest.raises(ValueError, match="may be a header or a cell"):
        pm.read_traces(numbered, every, times=[0, 5, 10])
    for first, values in ((0, 6), (1, 3)):
        assert len(read(numbered, every, times=[0, 5, 10], rows=slice(first, None))) == values


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": [0, 1, 2]}, "times has 3 values, but F has 2"),
        ({"times": [1, 1]}, "different numbers"),
        ({"times": "0, 5"}, "different numbers"),
        ({"rows": 3}, "rows must be a slice"),
        ({"rows": (1, 3)}, "rows must be a slice"),
        ({"rows": slice(None, -2)}, "rows must be a slice"),
        ({"rows": slice(50, 60)}, "rows holds no table"),
        ({"sheet": "data"}, "no sheets"),
    ],
)
def test_bad_options_are_refused(file, options, cause):
    with pytest.raises(ValueError, match=cause):
        pm.read_traces(file("summary.csv"), ROWS, **options)


@pytest.mark.parametrize(
    ("texts", "times", "note"),
    [
        ("0:00:09|0:05:09|1:00:09", [9, 309, 3609], None),
        ("59:30|59:45|1:00:00", [3570, 3585, 3600], None),
        ("23:00:00|25:00:00|49:00:00", [82800, 90000, 176400], None),
        ("14:00:00|14:05:00|14:10:30.5", [0, 300, 630.5], "count from 14:00:00"),
        ("23:50|0:00|0:10", [0, 10, 20], "count from 23:50"),
        ("11:50 AM|12:00 PM|1:10 PM", [0, 10, 80], "count from 11:50 AM"),
        ("0|30 min|1 h", [0, 30, 60], "all given in minutes"),
        ("-5 min|0 min|2.5min", [-5, 0, 2.5], None),
        ("0 h 0 min|0 h 45 min|1 h 30 min", [0, 45, 90], None),
        ("0 days 00:00:00|0 days 12:00:00|1 days 00:00:01", [0, 43200, 86401], None),
        ("2024-01-31 23:59:00|2024-02-01 00:00:00|2024-02-01 00:00:30", [0, 60, 90], "since"),
        ("31/01/2024 23:59|01/02/2024 00:00|01/02/2024 00:02", [0, 60, 180], "since"),
        ("1700000000|1700000001|1700000001.1", [0, 1, 1.1], "count from 1700000000"),
    ],
)
def test_times_are_elapsed(file, texts, times, note):
    texts = texts.split("|")
    long = file("t,y|" + "|".join(f"{text},{i}" for i, text in enumerate(texts)))
    assert read(long, {"time": "t", "F": "y"}, note).time.tolist() == times
    wide = file(f"cell,{','.join(texts)}|a,0,1,2")
    assert_traces(read(wide, ROWS, note), {"a": dict(zip(times, range(3), strict=True))})


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ("t-10,t0,t5", [-10, 0, 5]),
        ("t-1,t-2,t-3", [1, 2, 3]),
        ("X0,X0.5,X1e3", [0, 0.5, 1000]),
        ("t0,t10,t5", [0, 10, 5]),
        ("ch1_0,ch1_5,ch1_9", [0, 5, 9]),
        ("pre_0,post_5,post_9", [0, 5, 9]),
        ("t0_GFP,t5_GFP,t9_GFP", [0, 5, 9]),
        ("t=0 (s),t=5 (s),t=9 (s)", [0, 5, 9]),
    ],
)
def test_times_in_headers(file, headers, times):
    expected = {"a": dict(zip(times, range(3), strict=True))}
    assert_traces(read(file(f"cell,{headers}|a,0,1,2"), ROWS), expected)


@pytest.mark.parametrize("header", ["", "t,a,b|"])
@pytest.mark.parametrize("time", ["NaN", "#DIV/0!", "about 0", ""])
def test_a_first_frame_whose_time_is_spoiled_is_no_header(file, header, time):
    assert read(file(f"{header}{time},1.5,3|5,2,4"), WIDE).F.tolist() == [1.5, 2, 3, 4]


def test_a_treatment_may_be_called_none(file):
    table = read(file("w,drug,t0|a,None,1|b,EGF,2"), {"sample": 0, "drug": 1, "F": ["t0"]})
    assert table.drug.tolist() == ["None", "EGF"]


def test_the_remedy_for_a_flagged_value_keeps_exponents(file):
    table = read(file("ovr.csv"), {"time": "t", "F": "I"})
    with pytest.raises(ValueError, match=r"7\.5e-05\*") as error:
        pm.filter_record(pm.network("every 1: F ~ normal(0, 1)"), table)
    exec(str(error.value).partition("text with ")[2].removesuffix("."), {"table": table})
    assert table.F.tolist() == [5.1e-05, 2.5e-04, 7.5e-05]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_merged_labels(file):
    table = read(file("merged.xlsx"), {"sample": ["well", "cell"], "time": "t", "F": "I"})
    assert table.groupby("sample").size().tolist() == [3, 3]


def test_a_sheet_is_chosen_by_its_name_or_position(tmp_path):
    rows = [("t", "a", "b"), (0, 1, 3), (5, 2, 4)]
    path = workbook(tmp_path / "b.xlsx", about=[["notes"]], red=rows[:2], green=rows)
    with pytest.raises(ValueError, match=r"'red', 'green' each hold a table.*sheet='red'"):
        pm.read_traces(path, WIDE)
    for sheet in ("green", 2, -1):
        assert_traces(read(path, WIDE, sheet=sheet), TWO)
    with pytest.raises(ValueError, match=r"no sheet 'blue'\. The sheets are 'about', 'red'"):
        pm.read_traces(path, WIDE, sheet="blue")


@pytest.mark.parametrize(
    "times",
    [
        [datetime.time(0), datetime.time(0, 0, 5)],
        [datetime.timedelta(0), datetime.timedelta(seconds=5)],
    ],
)
def test_a_workbook_with_durations(tmp_path, times):
    long = workbook(tmp_path / "b.xlsx", one=[("t", "a", "b"), (times[0], 1, 3), (times[1], 2, 4)])
    assert_traces(read(long, WIDE), TWO)
    wide = workbook(tmp_path / "b.xlsx", one=[("well", *times), ("a", 1, 2), ("b", 3, 4)])
    assert_traces(read(wide, ROWS), TWO)


@pytest.mark.parametrize("last", [(5, 2, "=B3*2"), ("=A2+5", "=B2*2", "=B3*2")])
def test_a_formula_without_a_value_is_refused(tmp_path, last):
    path = workbook(tmp_path / "b.xlsx", one=[("t", "a", "b"), (0, 1, 3), last])
    with pytest.raises(ValueError, match=r"cell [AC]3 holds a formula whose value is not stored"):
        pm.read_traces(path, WIDE)


def test_a_damaged_or_strict_workbook_is_refused(tmp_path):
    content = (FOLDER / "merged.xlsx").read_bytes()
    columns = {"sample": ["well", "cell"], "time": "t", "F": "I"}
    clean = pm.read_traces(FOLDER / "merged.xlsx", columns)
    path = tmp_path / "b.xlsx"
    for place in range(4, len(content), 37):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            pd.testing.assert_frame_equal(pm.read_traces(path, columns), clean)
        except ValueError as error:
            assert "no workbook that can be read" in str(error)
    with zipfile.ZipFile(io.BytesIO(content)) as usual, zipfile.ZipFile(path, "w") as strict:
        for name in usual.namelist():
            old, new = b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml"
            strict.writestr(name, usual.read(name).replace(old, new))
    with pytest.raises(ValueError, match=r"ordinary \.xlsx"):
        pm.read_traces(path, columns)


@pytest.mark.parametrize("word", ["µm", "Å", "°C", "é", "“x”"])
def test_short_texts_keep_their_letters(tmp_path, word):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "x").write_text(f"w\tt0\n{word}\t1\n", encoding)
        assert pm.read_traces(tmp_path / "x", ROWS)["sample"].tolist() == [word]


NET = pm.network("every 1: F ~ normal(m, 1) \n m = 1")


@pytest.mark.parametrize(
    "text",
    [
        "time,F|s,a.u.|0,1|60,2|Mean,1.5",
        "time,F|14:00:00,1|14:01:00,2",
        "time,F|1700000000,1|1700000060,2",
        '"time|(s)",F|0,1|time (s),F|60,2',
    ],
)
@pytest.mark.filterwarnings("ignore::pathmi_xr.RecordWarning")
def test_a_record_is_read_as_traces_are(file, text):
    clean = pm.likelihood_function(NET, {"time": [0, 60], "F": [1, 2]}, "m")([0])
    table = pm.read_traces(file(text), {"time": 0, "F": 1})
    assert table.values.tolist() == [[0, 1], [60, 2]]
    assert pm.likelihood_function(NET, file(text), "m")([0]) == clean


def test_a_record_of_two_blocks_is_refused(file):
    with pytest.raises(ValueError, match="2 blocks"):
        pm.filter_record(NET, file("time,F|0,1|5,2||time,F|1,7|6,8"))


def test_a_table_with_dates_is_a_record():
    dates = pd.date_range("2024-01-31", periods=2, freq="min")
    for times in (dates, dates - dates[0]):
        with warnings.catch_warnings(action="ignore", category=pm.RecordWarning):
            result = pm.filter_record(NET, {"time": times, "F": [1, 2]})
        assert result.time.values.tolist() == [0, 60]


def test_fits_take_an_encoding(tmp_path):
    (tmp_path / "x").write_text("sample,time,F\nжук,0,3\nжук,1,5\n", "koi8_r")
    fit = pm.fit_record(NET, tmp_path / "x", over={"m": (-9, 9)}, encoding="koi8_r", progress=False)
    assert fit["sample"].item() == "жук" and fit.estimate.item() == pytest.approx(4, abs=1e-3)
