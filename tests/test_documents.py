"""The notebooks, the README and the docs run, and the stored figures match their script."""

import doctest
import inspect
import re
import runpy
import shutil

import nbclient
import nbformat
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT
from matplotlib import pyplot

import pathmi_xr as pm

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {
    "figure_1": {"samples": 1000},
    "figure_2": {"precision": 0.03, "velocity": [1]},
    "figure_2_transient": {"samples": 500, "velocity": [0.5, 3]},
    "figure_2_direct": {"precision": 0.03},
    "figure_3": {"precision": 0.03, "mu": [0.3, 0.7]},
    "figure_3_moments": {"samples": 64, "mu": [0.3, 0.7]},
}
SMALL = "samples = 20; points = 2; precision = 0.1; velocities = [1, 10]"


@pytest.mark.filterwarnings("ignore::pathmi_xr.PathmiWarning")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch):
    """The first runs in Jupyter, as does any with a cluster. The others share this process."""
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for folder in ("notebooks", "data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    notebook = nbformat.read(path, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        assert cell.execution_count, "commit notebooks with their outputs"
        if "parameters" in cell.metadata.get("tags", []):
            cell.source = SMALL
    script = "\n".join(cell.source for cell in cells)
    if path == NOTEBOOKS[0] or "Client" in script:
        nbclient.execute(notebook, cwd=str(tmp_path / "notebooks"))
    else:
        monkeypatch.chdir(tmp_path / "notebooks")
        pyplot.close("all")
        exec(script, {"display": repr})
        assert pyplot.get_fignums()
    assert any("image/png" in x.get("data", {}) for cell in cells for x in cell.outputs)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_page_runs_and_its_links_lead_somewhere(path, tmp_path, monkeypatch):
    text = path.read_text("utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (path.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    script = tmp_path / "page.py"
    script.write_text("\n".join(b for b in blocks if "# Not tested" not in b), "utf-8")
    runpy.run_path(str(script))


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in pm.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("path", sorted((ROOT / "data").glob("*.nc")), ids=lambda path: path.stem)
def test_stored_figures_come_from_their_script(path):
    call, stored = (
        runpy.run_path(str(ROOT / "data" / "regenerate.py"))[path.stem](),
        xr.load_dataset(path),
    )
    xr.testing.assert_equal(call.coords.to_dataset(), stored.coords.to_dataset())
    assert pm.network_of(stored) == pm.network_of(call)
    if "converged" in stored:
        assert stored.converged.all() and stored.attrs["precision"] == call.attrs["precision"]
    else:
        assert pm.arguments_of(stored)["samples"] == call.attrs["samples"] >= 5000


@pytest.mark.parametrize("path", sorted((ROOT / "data").glob("*.nc")), ids=lambda path: path.stem)
def test_stored_figures_agree_with_a_fresh_small_run(path):
    call = runpy.run_path(str(ROOT / "data" / "regenerate.py"))[path.stem]
    stored = xr.load_dataset(path)
    if path.stem == "figure_3_counts":
        fresh = call(samples=32).counts.compute()
        xr.testing.assert_equal(fresh, stored.counts.sel(sample=fresh["sample"]))
        return
    fresh = pm.compute(call(**SMALLER[path.stem]), progress=False)
    name = next(x for x in ("mutual_information_rate", "mutual_information") if x in stored)
    ours, theirs = xr.align(fresh[name], stored[name])
    error = np.hypot(ours.sel(statistic="sem"), theirs.sel(statistic="sem"))
    gap = abs(ours - theirs).sel(statistic="mean", drop=True)
    assert gap.size and (gap <= 4 * error).all()


@pytest.mark.parametrize("name", [x for x in pm.__all__ if inspect.isfunction(getattr(pm, x))])
def test_a_docstring_is_whole_and_its_examples_run(name, tmp_path, monkeypatch):
    function = getattr(pm, name)
    text = inspect.getdoc(function)
    described = text.partition("Parameters\n---")[2].partition("Returns\n---")[0]
    for parameter in inspect.signature(function).parameters:
        assert re.search(rf"(?m)^(\w+, )*{parameter}\b", described), parameter
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(examples)
    pyplot.close("all")
    assert tried > 1 and not failed
