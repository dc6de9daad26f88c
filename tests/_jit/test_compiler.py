import gc
import os

import numba
import numpy as np
import pytest
from helpers import doubts_allowed, python

import pathmi_xr as pm
from pathmi_xr._jit import cache, emit, lanes, rolling
from pathmi_xr._jit.cache import helper
from pathmi_xr._jit.linking import KernelCompiler
from pathmi_xr._jit.tape import Tape
from pathmi_xr.simulation.streams import Stream


@numba.njit
def run(address, rows, extra):
    return emit.call(address, rows, extra, extra, rows.shape[1])


def apply(function, values, exponent=0.0):
    tape = Tape(streaming=True)
    tape.store(0, function(tape.load(0), tape.constant(0)))
    rows = np.resize(values, (1, -(-len(values) // 16) * 16)).astype(float)
    run(emit.compile_tape(tape), rows, np.array([exponent], float))
    return rows[0, : len(values)]


def test_log_and_exp_match_numpy():
    special = [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1 - 1e-16, 1 + 1e-9, 709.7, 710]
    wide = np.concatenate(
        [special, np.geomspace(1e-300, 1e300, 9999), np.linspace(-700, 700, 9999)]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(apply(lambda x, _: lanes.log(x), wide), np.log(wide), rtol=1e-15)
        np.testing.assert_allclose(apply(lambda x, _: lanes.exp(x), wide), np.exp(wide), rtol=1e-15)


@pytest.mark.parametrize("exponent", [0, 1, 3, 7, 8, 11, 0.5, 2.5, -2])
def test_powers_match_numpy(exponent):
    values = np.array([0, 0.3, 1, 2, 1000, -3])
    with np.errstate(all="ignore"):
        expected = values ** float(exponent)
    np.testing.assert_allclose(apply(lanes.power, values, exponent), expected, rtol=1e-13)
    literal = apply(lambda x, _: lanes.power(x, float(exponent)), values)
    np.testing.assert_allclose(literal, expected, rtol=1e-13)


def test_the_generator_is_xoshiro256_plus_plus():
    """From the state 1, 2, 3, 4, its first words are 41943041, 58720359 and 3588806011781223."""
    tape = Tape(streaming=True)
    stream = Stream(tape)
    tape.store(4, stream.uniform())
    stream.save()
    rows = np.repeat(np.array([[1], [2], [3], [4], [0]], np.uint64), 16, axis=1).view(float)
    for word in (41943041, 58720359, 3588806011781223):
        run(emit.compile_tape(tape), rows, np.zeros(1))
        assert (rows[4] == ((word >> 12) + 0.5) / 2**52).all()


@doubts_allowed
def test_a_sweep_compiles_once():
    net = pm.example("switch")
    # High counts take steps of second order, and low ones four stages.
    both = {"A": [0, 10], "mu": [0.7, 0.1]}
    pm.path_information(
        net, "A", "C", time=1, samples=1, parameters=both, method="moments"
    ).compute()
    before = set(emit._compiled)
    sweep = {"mu": [0.1, 2], "n": [2, 2.5], "A": [0, 5]}
    pm.path_information(
        net, "A", "C", time=2, samples=3, parameters=sweep, method="moments"
    ).compute()
    pm.path_information(
        pm.with_values(net, {"K": 7}), "A", "C", time=1, samples=1, method="moments"
    ).compute()
    assert set(emit._compiled) == before


JOB = """
import pathmi_xr as pm
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    total = pm.simulate(pm.example("two_node"), time=9, samples=9).counts.values.sum()
print(total, len(passes.buffer) > 0)
"""


@pytest.mark.parametrize("collecting", [True, False])
def test_helpers_that_share_helpers_link_and_leave_the_collector_as_it_was(collecting):
    leaf = helper(lambda x: x + 1)
    left, right = helper(lambda x: 2 * leaf(x)), helper(lambda x: max(leaf(x), 0))
    both = helper(lambda x: leaf(x) + left(x) + right(x))
    whole = numba.njit(lambda x: leaf(x) + both(x) + left(x), pipeline_class=KernelCompiler)
    (gc.enable if collecting else gc.disable)()
    try:
        assert whole(2) == 21 and gc.isenabled() == collecting
    finally:
        gc.enable()


def test_the_disk_cache(tmp_path):
    folder, net = tmp_path / "cache", pm.example("two_node")
    total = pm.simulate(net, time=9, samples=9).counts.values.sum()

    def finish(process):
        result, compiled = process.communicate()[0].split()
        assert float(result) == total
        return compiled == "True"

    racing = [python(JOB, env={"PATHMI_XR_CACHE": folder}) for _ in range(2)]
    assert any([finish(process) for process in racing])  # noqa: C419
    first, second = folder.iterdir()
    assert all(
        x.read_bytes()[:32] == cache._checksum(x, x.read_bytes()[32:]) for x in (first, second)
    )
    assert not finish(python(JOB, env={"PATHMI_XR_CACHE": folder}))


@pytest.mark.parametrize(
    "damaged", [lambda x: x[:100], lambda x: x[:-200] + bytes(200)], ids=["cut short", "zeroed"]
)
@pytest.mark.parametrize("kind", ["kernel", "tape"])
def test_a_damaged_entry_is_compiled_again_and_replaced(kind, damaged, tmp_path, monkeypatch):
    monkeypatch.setenv("PATHMI_XR_CACHE", str(tmp_path))
    written, write = [], cache.DiskCache.write
    monkeypatch.setattr(cache.DiskCache, "write", lambda *x: written.append(write(*x)))

    def compiles():
        written.clear()
        if kind == "kernel":
            assert cache.kernel(lambda x: x + 1)(1) == 2
        else:
            monkeypatch.setattr(emit, "_compiled", {})
            assert apply(lambda x, _: x + 1, [1.0]) == 2
        return bool(written)

    assert compiles() and not compiles()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damaged(entry.read_bytes()))
    assert compiles() and not compiles()


def test_another_processor_has_other_entries(monkeypatch):
    def path(processor):
        monkeypatch.setattr(numba.config, "CPU_NAME", processor)
        return cache.DiskCache("name")._path((), codegen)

    codegen = numba.core.registry.cpu_target.target_context.codegen()
    assert path("generic") != path("x86-64-v2")


def test_a_folder_that_cannot_be_made_is_not_used(tmp_path, monkeypatch):
    """Not even root can make a folder below a file."""
    (tmp_path / "file").touch()
    monkeypatch.setenv("PATHMI_XR_CACHE", str(tmp_path / "file" / "below"))
    assert cache.kernel(lambda x: x + 1)(1) == 2
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


def test_another_version_has_other_entries(monkeypatch):
    codegen = numba.core.registry.cpu_target.target_context.codegen()
    before = cache.DiskCache("name")._path((), codegen)
    monkeypatch.setattr(cache, "__version__", "99")
    monkeypatch.setattr(cache, "_build", cache._build.__wrapped__)
    assert cache.DiskCache("name")._path((), codegen) != before


@pytest.mark.parametrize("setting", ["BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE"])
def test_other_settings_of_numba_have_other_entries(setting, monkeypatch):
    codegen = numba.core.registry.cpu_target.target_context.codegen()
    before = cache.DiskCache("name")._path((), codegen)
    monkeypatch.setattr(numba.config, setting, int(not getattr(numba.config, setting)))
    assert cache.DiskCache("name")._path((), codegen) != before


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("PATHMI_XR_CACHE", str(tmp_path))
    codegen, entry = numba.core.registry.cpu_target.target_context.codegen(), cache.DiskCache("a")
    entry.write((), codegen, "code")
    (used,) = tmp_path.iterdir()
    older, newer, foreign = (
        tmp_path / x for x in ("0" * 40 + ".kernel", "1" * 40 + ".kernel", "x")
    )
    for age, path in enumerate([foreign, used, older, newer]):
        if not path.exists():
            path.write_bytes(bytes(10**6))
        os.utime(path, (age, age))
    assert entry.read((), codegen) == "code"
    monkeypatch.setenv("PATHMI_XR_CACHE_MB", "1.1")
    cache._evict(tmp_path)
    assert set(tmp_path.iterdir()) == {used, newer, foreign}
    monkeypatch.setenv("PATHMI_XR_CACHE_MB", "0")
    cache.DiskCache("b").write((), codegen, "code")
    assert list(tmp_path.iterdir()) == [foreign]


def tangled(tape):
    """Random arithmetic that reads rows after it has written them, with masks, bits and sums."""
    rng, values = np.random.default_rng(0), [tape.load(row) for row in range(8)]
    for step in range(300):
        x, y, z = (values[i] for i in rng.integers(len(values), size=3))
        bits = ((x.as_kind("bits") >> 12) | 0x3FF << 52).as_kind("real")
        options = x * y / (1.0 + y * y), lanes.where((x < y) & (z > 0.3), z, x - step), bits
        values.append(options[step % 3] + tape.constant(1) * (step % 2) + tape.load(step % 8))
    for row in range(8):
        tape.store(row, values[-1 - 7 * row])
    tape.store(8, tape.load(0) + tape.lane())
    if tape.streaming:
        tape.total(2, values[-2])
    else:
        tape.flag(values[-3] > values[-4])
    return tape


@pytest.mark.parametrize("options", [{}, {"lanes": 1}, {"streaming": True}])
@pytest.mark.parametrize("room", [0, 2500])
def test_a_rolled_tape_computes_what_it_does_written_out(options, room, monkeypatch, tmp_path):
    found = []
    for limit in (10**6, 0):
        monkeypatch.setenv("PATHMI_XR_CACHE", str(tmp_path / str(limit)))
        monkeypatch.setattr(emit, "LONG", limit)
        monkeypatch.setattr(emit, "_compiled", {})
        monkeypatch.setattr(rolling, "_CODE", room)
        tape, extra = tangled(Tape(**options)), np.array([0, 0.5, 0])
        rows = np.random.default_rng(1).normal(size=(9, tape.lanes))
        found.append((run(emit.compile_tape(tape), rows, extra), rows, extra))
    assert found[0][0] == found[1][0]
    np.testing.assert_array_equal(found[0][1], found[1][1])
    np.testing.assert_allclose(found[0][2], found[1][2], rtol=1e-13)


def test_single_precision_meets_double_in_double():
    tape = Tape(streaming=True, single=True)
    third = tape.load(0, single=True) / 3.0
    tape.store(1, third + tape.load(1))
    tape.store(1, lanes.exp(third), single=True)
    rows = np.full((2, 16), 1e-12)
    rows[0].view(np.float32)[:16] = 1
    run(emit.compile_tape(tape), rows, np.zeros(1))
    assert (rows[1] == float(np.float32(1) / 3) + 1e-12).all()
    np.testing.assert_allclose(rows[0].view(np.float32)[16:], np.exp(1 / 3), rtol=2e-7)


def test_rough_functions_are_good_to_seven_digits():
    wide, near = np.geomspace(1e-10, 1, 9999), np.linspace(-700, 5, 9999)
    logs = apply(lambda x, _: lanes.positive_log(x, approximate=True), wide)
    np.testing.assert_allclose(logs, np.log(wide), rtol=1e-7)
    powers = apply(lambda x, _: lanes.exp(x, approximate=True), near)
    np.testing.assert_allclose(powers, np.exp(near), rtol=1e-7)


def test_a_pruned_helper_does_not_compile_what_none_rules_out():
    costly = cache.helper(lambda x: x + 1)

    @cache.pruned
    def perhaps(x, extras):
        if extras is not None:
            return costly(x)
        return x

    run = numba.njit(lambda x, extras: perhaps(x, extras))
    assert (run(1, None), costly.signatures) == (1, [])
    assert run(1, True) == 2
