"""What is saved reads back equal, on any file system and whatever else has the file open."""

import errno
import fcntl

import pytest
import xarray as xr

import pathmi_xr as pm

pytestmark = pytest.mark.quick

NET = pm.network("-> A; k\nA -> ; A\n-> mRNA; A\n-> mRNA2; A\nk = 1")


def reloaded(ds, path):
    return xr.load_dataset(pm.save(ds, path, progress=False))


def counts(**options):
    return pm.simulate(NET, time=[1, 2], samples=3, **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_joined_results_keep_their_labels(tmp_path, lazy):
    parts = [counts().sel(species=names) for names in (["A"], ["mRNA", "mRNA2"])]
    doses = [counts().expand_dims(dose=values) for values in ([1, 2], [0.5])]
    for pair, dim in ((parts, "species"), (doses, "dose")):
        loaded = [reloaded(ds, tmp_path / "part.nc") for ds in pair]
        joined = xr.concat(loaded, dim, data_vars="minimal")
        saved = reloaded(joined.chunk() if lazy else joined, tmp_path / "joined.nc")
        xr.testing.assert_identical(saved, joined)


def test_points_that_an_outer_join_adds_stay_missing(tmp_path):
    rates = pm.information_rate(NET, "mRNA", "mRNA2", given="A", parameters={"k": [1, 2, 3]})
    loaded = [reloaded(rates.sel(k=k), tmp_path / "part.nc") for k in ([1, 2], [2, 3])]
    joined = xr.concat(loaded, "run", join="outer")
    saved = reloaded(joined, tmp_path / "joined.nc")
    xr.testing.assert_equal(saved, joined)
    assert saved.converged.isnull().sum() == saved.method.isnull().sum() == 2


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(pm.PathmiWarning, match="has no locks"):
        xr.testing.assert_identical(reloaded(counts(), tmp_path / "result.nc"), counts())
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]


def test_a_dataset_never_reads_the_file_that_replaced_its_own(tmp_path):
    path = pm.save(counts(), tmp_path / "result.nc", progress=False)
    old = xr.open_dataset(path)
    old.close()  # as when xarray evicts the handle, which it would then open again
    pm.save(counts(seed=1), path, progress=False)
    with pytest.raises(OSError, match="has been replaced"):
        old.load()


def test_joined_results_name_no_network(tmp_path):
    nets = [pm.network(f"-> X; k*{x} \n k = 1") for x in (1, 2)]
    first, second = (
        pm.simulate(net, time=[1], samples=2, parameters={"k": [k]}) for k, net in enumerate(nets)
    )
    alike = second.assign_coords(k=[0])
    named = xr.concat([first, alike], xr.DataArray(["a", "b"], dims="model"))
    joined = [
        named,
        named.sel(model="b"),
        pm.summarize(named),
        reloaded(named, tmp_path / "joined.nc"),
        xr.concat([first, alike], "run"),
        xr.concat([first, alike], "sample"),
        xr.concat([first, second], "k"),
        xr.concat([first, second], "k").sel(k=1),
        named.drop_attrs().assign_attrs({x: y for x, y in named.attrs.items() if x != "extent"}),
    ]
    for ds in joined:
        for function in (pm.network_of, pm.arguments_of):
            with pytest.raises(ValueError, match="may join several results"):
                function(ds)
    for ds in (second.isel(sample=0), pm.summarize(second), second.squeeze(), pm.in_bits(second)):
        assert pm.network_of(ds) == nets[1]
