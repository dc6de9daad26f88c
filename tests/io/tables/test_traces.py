import numpy as np
import pandas as pd
import pytest

import pathmi_xr as pm

EXPECTED = pd.DataFrame({"sample": [1, 1, 2, 2], "time": [-1.0, 2.5] * 2, "F": [1.5, np.nan, 3, 4]})
LONG = {"time": "min", "sample": "cell", "F": "y"}


def read(tmp_path, text, columns, encoding="utf-8"):
    (tmp_path / "cells.csv").write_text(text, encoding)
    return pm.read_traces(tmp_path / "cells.csv", columns)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("cell,x,min,y\n1,a,-1,1.5\n1,b,2.5,NA\n2,c,-1,3\n2,d,2.5,4\n", LONG),
        ("Movie 3;;\n\nCell;min;y\n1,0;-1;1,5\n1,0;2,5;\n;;\n2,0;-1;3\n2,0;2,5;4\n", LONG),
        ("# made today\nid\tt_-1\tt_2.5\n1\t1.5\n2\t3\t4\n", {"sample": 0, "F": ["t_-1", "t_2.5"]}),
        (",0,-1,2.5\n0,1.0,1.5,nan\n1,2.0,3,4\n", {"sample": 1, "F": slice(2, None)}),
        ("min,1,2\n-1,1.5,3\n2.5,,4\n", {"time": "min", "F": slice(1, 3)}),
    ],
)
def test_long_and_wide_tables_read_alike(tmp_path, text, columns):
    for encoding in ("utf-8", "utf-16"):
        pd.testing.assert_frame_equal(read(tmp_path, text, columns, encoding), EXPECTED)


def test_a_workbook(tmp_path):
    EXPECTED.set_axis(["cell", "min", "y"], axis=1).to_excel(tmp_path / "cells.xlsx", startrow=2)
    pd.testing.assert_frame_equal(pm.read_traces(tmp_path / "cells.xlsx", LONG), EXPECTED)


def test_labels_join_and_text_is_kept(tmp_path):
    text = "id,time,dose,n\n1,0,0ng,5\n1,4,2ng,x\n1.10,4,2ng,\n1.1,4,2ng,7\n"
    table = read(
        tmp_path, text, {"sample": ["time", "id"], "time": "time", "N": "n", "dose": "dose"}
    )
    assert table["sample"].tolist() == ["0/1", "4/1", "4/1.10", "4/1.1"]
    assert table["dose"].tolist()[:2] == ["0ng", "2ng"] and table["N"].tolist()[:2] == [5, "x"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": "t", "F": "y"}, r"'y' is ambiguous.*\[1, 2\].*'t', 'y', 'y'"),
        ({"time": "minutes", "F": 1}, "'minutes' is missing. The headers are 't', 'y', 'y'"),
        ({"time": 0, "F": 3}, "no position among the 3 columns"),
        ({"F": [1, 2]}, "does not end in a number"),
        ({"time": 0}, "at least one measurement"),
    ],
)
def test_bad_columns_are_refused(tmp_path, columns, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "t,y,y\n0,1,2\n", columns)


def test_ledger_negatives_and_a_row_of_dashes(tmp_path):
    table = read(tmp_path, "a,b,c,t,y\n,,,-,\n1,1,1,(2.5),3-\n", {"time": "t", "F": "y"})
    assert table[["time", "F"]].values.tolist() == [[-2.5, -3]]
