"""The labels of cells in a record, and files that are huge for what they hold."""

import tracemalloc

import openpyxl
import pytest
from helpers import model

import pathmi_xr as pm

NET = model("-> Y; 2")


def read(tmp_path, text):
    (path := tmp_path / "record.csv").write_text(text)
    return pm.filter_record(NET, path, time=[1])


def cells(header, labels):
    rows = [f"{x},{t},{y}" for t, y in ((0, 0), (0.4, 1), (1, 1)) for x in labels]
    return "\n".join([f"{header},time,Y", *rows])


@pytest.mark.parametrize("header", ["sample", "well"])
@pytest.mark.parametrize("labels", [["A1", "B1"], ["#1", "#2"], ["#1", "control"]])
def test_text_labels(tmp_path, header, labels):
    assert read(tmp_path, cells(header, labels)).sample.values.tolist() == labels


@pytest.mark.parametrize(
    "labels", [["1.1", "1.10"], ["2E1", "20"], ["01", "1"], ["1.0", "2.0"], [1, -20]]
)
def test_labels_are_integers_only_if_they_print_back_as_written(tmp_path, labels):
    result = read(tmp_path, cells("sample", labels))
    assert result.sample.values.tolist() == labels
    assert pm.filter_record(NET, **pm.arguments_of(result)).equals(result)


def test_r_write_table(tmp_path):
    result = read(tmp_path, '"sample" "time" "Y"\n"1" "a" 0 0\n"2" "a" 0.4 1\n"3" "a" 1 1\n')
    assert result.equals(read(tmp_path, cells("sample", ["a"])))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (cells("sample", ["1", "#2"]), "may be a comment, or a row whose label begins with #"),
        (cells("plate,well", ["p,A", "p,B", "q,A"]), "'plate' and 'well' each tell cells apart"),
        (cells("sample,well", ["1,A", "1,B"]), "'well' and 'sample' each tell cells apart"),
    ],
)
def test_ambiguous_tables(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


def stray_cell(path):
    book = openpyxl.Workbook()
    for row in (("time", "Y"), (0, 0), (1, 0)):
        book.active.append(row)
    book.active["XFD1048576"] = "x"
    book.save(path)


def sparse(path, size):
    with path.open("wb") as file:
        file.truncate(size)


ROWS = "time,Y\n0,0\n1,0\n"
HUGE = {
    "a stray cell": (stray_cell, "row 1048576, column 16384: there are more values"),
    "3 GB": (lambda path: sparse(path, 3 * 10**9), "passes the limit"),
    "900 MB": (lambda path: sparse(path, 9 * 10**8), "not text"),
    "one line": (lambda path: path.write_text("x" * 10**7), "A line is over"),
    "many names": (
        lambda path: path.write_text("time" + ",a" * 10**5 + "\n0,0"),
        "100,001 columns",
    ),
    "empty columns": (lambda path: path.write_text(ROWS.replace("\n", "," * 10**5 + "\n")), None),
    "blank lines": (lambda path: path.write_text(ROWS + "\n" * 3 * 10**7 + ",\n" * 10**6), None),
}


@pytest.mark.parametrize("name", HUGE)
def test_huge_files_take_little_memory(tmp_path, name):
    (write, cause), path = HUGE[name], tmp_path / "record"
    write(path)
    tracemalloc.start()
    try:
        if cause:
            with pytest.raises(ValueError, match=cause):
                pm.filter_record(NET, path)
        else:
            assert pm.filter_record(NET, path).time.values.tolist() == [0, 1]
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
