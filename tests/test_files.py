"""Saved results and CSV logs."""

import csv
import dataclasses
import io
import json
import os
import stat
import zipfile
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from batch_models import bits, plain_nlp, swing

import pyfatrop_mu as pm
from pyfatrop_mu._files import result_file

FIXTURE = Path(__file__).parent / "data" / "format_1.npz"  # swing(steps=3); never write it again


@pytest.fixture(scope="module")
def solver():
    return pm.Solver(swing(steps=3))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def fixture_with(path, **changes):
    with np.load(FIXTURE) as saved:
        arrays = {**saved, **changes}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


def everything(result):
    words = result.message, result.kkt, result.kkt_reason, result.hessian
    numbers = result.timings, result.counters, repr(result.residuals)
    return bits(result), bits(result.shifted()), words, numbers


def test_format_1_keeps_its_values():
    result = pm.load(FIXTURE)
    assert (result.status, result.success, result.iterations) == ("success", True, 8)
    assert result.message == "The solution meets the tolerance."
    assert result.objective == 2.709238809033006
    assert result.names == ("x", "u", "dynamics", "equality", "inequality")
    assert result.x.shape == (4, 2)
    assert result.x[3].tolist() == [0.09174204398878905, 0.2390954578260069]
    assert result.u.tolist() == [[3.999999941224584], [1.1742045164297361], [-2.390954516784306]]
    assert result.multipliers("dynamics")[0].tolist() == [10.323510245490326, 1.110229825939882]
    assert result.multipliers("u")[0, 0] == 0.03102298376949651
    assert result.shifted().u.tolist() == result.u[[1, 2, 2]].tolist()
    assert result.log["mu"][-1] == 2.5059035596800618e-09
    assert result.timings["total"] == (0.0003623289999268309, 1)
    assert result.counters["lu_dense"] == 8
    assert (result.kkt, result.kkt_reason, result.hessian) == ("riccati", "", "exact")
    assert np.isnan(result.residuals).all()


def test_format_1_serves_as_a_warm_start(solver):
    assert solver.solve(guess=pm.load(FIXTURE), warm_start=True).iterations <= 2


def test_new_files_have_the_arrays_of_format_1(solver, path):
    solver.solve().save(path)
    with np.load(path, allow_pickle=False) as new, np.load(FIXTURE) as old:
        assert sorted(new) == sorted([*old, "residuals"])
        for name in old:
            assert (new[name].dtype.kind, new[name].ndim) == (old[name].dtype.kind, old[name].ndim)
        assert set(old["log"].dtype.names) <= set(new["log"].dtype.names)


@pytest.mark.parametrize("arguments", [{}, {"max_wall_time": 0}, {"guess": {"x": 1e200}}])
def test_everything_comes_back(solver, path, arguments):
    result = solver.solve(**arguments)
    result.save(path)
    loaded = pm.load(str(path))
    assert everything(loaded) == everything(result)
    assert list(map(type, loaded.counters.values())) == list(map(type, result.counters.values()))


def test_the_method_and_the_residuals_come_back(path):
    result = pm.Solver(swing(steps=3), kkt="sparse", hessian="quasi_newton").solve()
    result.save(path)
    loaded = pm.load(path)
    assert (loaded.kkt, loaded.hessian) == ("sparse", "quasi_newton")
    assert loaded.kkt_reason == "the options ask for it"
    assert loaded.residuals == result.residuals and 0 < max(loaded.residuals) < 1e-6
    assert loaded.counters["sparse_factorisations"] >= result.iterations
    assert loaded.counters["rescalings"] == 0


def test_a_result_of_nlpsol_comes_back(path):
    solver = plain_nlp()
    solver(p=0.3, lbg=0, ubg=0)
    solver.result().save(path)
    assert everything(pm.load(path)) == everything(solver.result())


def test_uneven_stages_come_back(path):
    x, y, u = ca.SX.sym("x"), ca.SX.sym("y", 2), ca.SX.sym("u")
    stages = [pm.Stage(x, u, cost=u**2, dynamics=[x + u, u]), pm.Stage(y, cost=ca.sumsqr(y))]
    result = pm.Solver(pm.Ocp(stages, initial_state=[1])).solve()
    result.save(path)
    assert [x.tolist() for x in pm.load(path).x] == [x.tolist() for x in result.x]


def test_names_are_any_text(solver, path):
    names = ("", "../θ/速度 'a' \"b\"\n", "ends in\0", "\udc80", "values")
    result = solver.solve()
    renamed = dict(zip(names, result._names.values(), strict=True))
    dataclasses.replace(result, _names=renamed, message="größer\0").save(path)
    loaded = pm.load(path)
    assert (loaded.names, loaded.message) == (names, "größer\0")
    assert loaded[names[1]].tolist() == result.u.tolist()


def test_a_compressed_big_endian_copy_reads_the_same(path):
    with np.load(FIXTURE) as saved:
        swapped = {name: a.astype(a.dtype.newbyteorder(">")) for name, a in saved.items()}
    np.savez_compressed(path, **swapped)
    assert everything(pm.load(path)) == everything(pm.load(FIXTURE))


def test_the_path_is_taken_as_given(tmp_path):
    pm.load(FIXTURE).save(tmp_path / "run 1")
    assert os.listdir(tmp_path) == ["run 1"]


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("write", [pm.Result.save, pm.Result.log_to_csv])
def test_a_failed_write_leaves_the_old_file(path, monkeypatch, write, failure):
    def fail(descriptor):
        raise failure

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        write(pm.load(FIXTURE), path)
    assert path.read_bytes() == b"old"
    assert os.listdir(path.parent) == [path.name]


def test_saving_keeps_links_and_permissions(path):
    path.touch(0o600)
    link = path.with_name("latest.npz")
    link.symlink_to(path)
    pm.load(FIXTURE).save(link)
    assert link.is_symlink() and pm.load(path).success
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(path):
    os.mkfifo(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        pm.load(FIXTURE).log_to_csv(path)
        assert reader.read().startswith(b"iteration,")
    assert path.is_fifo()


def test_missing_paths_are_named(tmp_path):
    for use in (pm.load, pm.load(FIXTURE).save):
        with pytest.raises(FileNotFoundError, match="absent/result.npz"):
            use(tmp_path / "absent" / "result.npz")


def test_a_cut_file_is_refused(path):
    content = FIXTURE.read_bytes()
    for size in (*range(4, len(content), 211), len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="result.npz' is damaged or cut short: expected.*got"):
            pm.load(path)


@pytest.mark.parametrize("where", ["anywhere", "in the list of members"])
def test_a_flipped_bit_is_refused_or_harmless(where, path):
    content, random = FIXTURE.read_bytes(), np.random.default_rng(0)
    places = random.choice(len(content), 300, replace=False)
    if where != "anywhere":  # no checksum covers it, and some members are optional
        pm.Solver(swing(steps=3)).solve().save(path)
        content = path.read_bytes()
        places = range(content.index(b"PK\1\2"), len(content))
    path.write_bytes(content)
    expected = everything(pm.load(path))
    for place in places:
        damaged = bytearray(content)
        damaged[place] ^= 1 << int(random.integers(8))
        path.write_bytes(damaged)
        try:
            assert everything(pm.load(path)) == expected
        except ValueError as error:
            assert "result.npz" in str(error) and "expected" in str(error)


@pytest.mark.parametrize("content", [b"", b"iteration,objective\n", b"\x80\x04N."])
def test_another_kind_of_file_is_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a saved result: expected a .npz file.*Result.save"):
        pm.load(path)


def test_another_npz_is_refused(path):
    np.savez(path, weights=np.ones(3))
    with pytest.raises(ValueError, match="not a saved result.*weights"):
        pm.load(path)


def test_a_newer_format_is_refused(path):
    with pytest.raises(ValueError, match="expected format 1, got format 2; upgrade"):
        pm.load(fixture_with(path, pyfatrop_mu_format=2, header=None))


@pytest.mark.parametrize(
    ("changes", "detail"),
    [
        ({"values": np.array([{}], object)}, "'values' to hold floating-point numbers"),
        ({"log": np.zeros(1, [("iteration", object)])}, "'log' to hold named columns"),
        ({"log": np.zeros(1, [("iteration", "U1")])}, "columns of numbers in 'log'"),
        ({"log": np.zeros(1, [("mu", float)])}, "a log column 'iteration'"),
        ({"multipliers": np.zeros(2)}, "17 multipliers, got 2"),
        ({"places_0": np.array([17])}, "from 0 to 16 in 'places_0', got 17"),
        ({"shift_to": np.array([-1])}, "in 'shift_to', got -1"),
        ({"stage_sizes_0": np.array([2, 2])}, "4 entries in 'places_0', got 8"),
        ({"stage_sizes_1": None}, "an array 'stage_sizes_1'"),
        ({"header": json.dumps({"names": 3})}, "a list 'names'"),
        ({"residuals": np.zeros(3)}, "'residuals' to hold named columns"),
        ({"pyfatrop_mu_format": 0}, "format 1, got 0"),
    ],
)
def test_inconsistent_content_is_refused(path, changes, detail):
    with pytest.raises(ValueError, match=f"damaged.*expected .*{detail}"):
        pm.load(fixture_with(path, **changes))


def test_a_false_shape_allocates_nothing(path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(fixture_with(path, values=None), "a") as archive:
        archive.writestr("values.npy", header.getvalue())
    with pytest.raises(ValueError, match="expected 800000000000000 bytes in 'values', got 0"):
        pm.load(path)


def test_the_size_limit_holds_both_ways(path, monkeypatch):
    result = pm.load(FIXTURE)
    monkeypatch.setattr(result_file, "MOST_BYTES", 5000)
    for attempt in (lambda: pm.load(FIXTURE), lambda: result.save(path)):
        with pytest.raises(ValueError, match="expected at most 5,000 bytes unpacked, got"):
            attempt()
    assert not path.exists()


def test_csv_has_every_bit(solver, tmp_path):
    result = solver.solve()
    result.log["mu"][:4] = np.nan, np.inf, 5e-324, -0.0
    result.log_to_csv(tmp_path / "log.csv")
    with open(tmp_path / "log.csv", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert tuple(header) == result.log.dtype.names
    assert rows[1][0] == "1"
    read = np.array([tuple(map(float, row)) for row in rows], result.log.dtype)
    assert read.tobytes() == result.log.tobytes()
