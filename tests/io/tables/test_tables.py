"""Records as people save them give the same result as clean ones."""

import pandas as pd
import pytest
import xarray as xr

import pathmi_xr as pm

pytestmark = pytest.mark.quick

NET = pm.network("-> X; 2\nX -> ; X\n-> Y; X\nY = 999")
RECORD = pd.DataFrame({"time": [0, 0.5, 1.25, 2], "Y": [999, 1000, 1001, 1001]})
CLEAN = "time,Y\n0,999\n0.5,1000\n1.25,1001\n2,1001\n"
FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped": "time;Y\n0;999\n0,5;1.000\n1,25;1.001\n2;1 001\n",
    "quoted": 'time,Y\n0,999\n"0,5",1000\n"1,25",1001\n2,1001',
    "title": "Time course of Y, cell 3\nsaved at 12:00\n\n" + CLEAN,
    "gaps": CLEAN.replace("\n", ",\r\n,,\r\n\r\n") + "# the end",
    "COPASI": "# Time\t[Y]\t\n0\t999.0\t\n0.5\t1000.0\t\n1.25\t1.001e3\t\n2\t1001\t\n",
    "units": CLEAN.replace("time,Y", " Time (µs) , Y [molecules]"),
    "case and remarks": "TIME,y,Remarks\n0,999,in focus\n0.5,1000,\n1.25,1001,\n2,1001,end\n",
    "row numbers": RECORD.to_csv(),
}


def same(record):
    xr.testing.assert_identical(*(pm.filter_record(NET, x).compute() for x in (record, RECORD)))


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(form, tmp_path):
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "record").write_bytes(FORMS[form].encode(encoding))
        same(tmp_path / "record")


def test_workbooks_and_other_tables(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "cells.xlsx") as book:
        pd.DataFrame({"About": ["one cell"]}).to_excel(book, sheet_name="notes")
        RECORD.to_excel(book, sheet_name="data", startrow=3, startcol=1, index=False)
    indexed = RECORD.set_index("time")
    for record in (str(path), indexed, indexed.to_xarray(), RECORD.to_xarray(), dict(RECORD)):
        same(record)
    with pd.ExcelWriter(path, mode="a") as book:
        RECORD.to_excel(book, sheet_name="more")
    with pytest.raises(ValueError, match="'data', 'more' each hold a table"):
        same(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Title\n\n" + CLEAN.replace("1.25", "\n#N/A"), "x.csv, line 7: time is missing"),
        (CLEAN.replace(".", ","), "line 3: there are more values .* commas mark decimals"),
        ("time;Y\n0;999\n1,250;1000\n", "x.csv: .* decimals or thousands: line 3 has time = 1,250"),
        ("time;Y\n0;999\n0,5;1000\n0.75;1000", "points and commas are mixed"),
        (CLEAN.partition("\n")[2], "No header with a time column"),
        ("time,Y,[Y]\n0,1,1", "two columns for Y"),
        ("time,Y,Yy\n0,1,1", "'Yy' is no species"),
        ("time,Y\n", "no rows"),
        ("PK\3\4", "no workbook"),
    ],
)
def test_what_is_ambiguous_names_its_cause(text, cause, tmp_path):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        pm.filter_record(NET, tmp_path / "x.csv")


def test_the_result_of_simulate_is_on_a_grid():
    with pytest.raises(ValueError, match=r"sampled on a grid, every 0\.5"):
        pm.filter_record(NET, pm.simulate(NET, time=50, samples=2))
