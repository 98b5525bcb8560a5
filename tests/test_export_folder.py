"""What an export writes and refuses, and its build for another CPU."""

import json
import shutil

import casadi as ca
import hard_nlps
import pytest
from exported import build, run
from stage_models import numpy_swing, swing

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._cli.main import main
from pyfatrop_mu._export import snapshot
from pyfatrop_mu._export.folder import MANIFEST


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.mark.thorough
def test_aarch64(tmp_path):
    system = ["-DCMAKE_SYSTEM_NAME=Linux", "-DCMAKE_SYSTEM_PROCESSOR=aarch64"]
    for problem in (problems.race_car(), problems.radau_chain(masses=3, steps=10)):
        pf.Solver(problem).export(tmp_path, name="robot")
        built = build(tmp_path, *system, "-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++")
        printed = run("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", built / "robot_self_test")
        assert printed.startswith("passed: success")


@pytest.mark.skipif(not shutil.which("clang++"), reason="there is no Clang")
def test_clang(tmp_path):
    pf.Solver(problems.radau_chain(masses=3, steps=10)).export(tmp_path)
    built = build(tmp_path, "-DCMAKE_CXX_COMPILER=clang++")
    assert run(built / "solver_self_test").startswith("passed: success")


@pytest.mark.parametrize("name", ["cart_pole", "race_car", "radau_chain"])
def test_only_the_data_grows_with_the_horizon(name, tmp_path):
    short, long = (
        contents(pf.Solver(getattr(problems, name)(steps=steps)).export(tmp_path / str(steps)))
        for steps in (20, 60)
    )
    assert short.keys() == long.keys() >= {"README.md", "LICENSE", "include/solver.h"}
    for file in short.keys() - {"src/data.cpp", "src/expected_data.cpp"}:
        assert abs(len(long[file]) - len(short[file])) < 100, file  # the digits of numbers


def test_it_starts_from_the_last_solve_and_leaves_that_alone(tmp_path):
    solver = pf.Solver(swing())
    result = solver.solve(initial_state=[0.2, 0], parameters=0.1)
    gain = solver.feedback_gain()
    expected = contents(solver.export(tmp_path))["src/expected_data.cpp"]
    assert (solver.feedback_gain() == gain).all()
    assert float(expected.split(b"\n")[1].split(b",")[0]) == pytest.approx(result.objective)


def test_exporting_again_touches_only_its_own_files(tmp_path):
    pf.Solver(swing()).export(tmp_path, name="old")
    (tmp_path / "src" / "mine.cpp").write_text("mine")
    (tmp_path / "README.md").write_text("my notes")
    unchanged = tmp_path / "src" / "solver" / "ipm" / "loop.cpp"
    stamp = unchanged.stat().st_mtime_ns
    with pytest.warns(UserWarning, match="README.md had been edited"):
        pf.Solver(swing(30)).export(tmp_path, name="fresh")
    found = contents(tmp_path)
    assert found["src/mine.cpp"] == b"mine" and found["README.md.edited"] == b"my notes"
    assert "include/fresh.h" in found and "include/old.h" not in found
    assert unchanged.stat().st_mtime_ns == stamp


@pytest.mark.parametrize("obstacle", ["file", "link"])
def test_a_file_of_the_users_is_not_overwritten(obstacle, tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    if obstacle == "file":
        (folder / "CMakeLists.txt").write_text("mine")
    else:
        (tmp_path / "elsewhere").mkdir()
        (folder / "src").symlink_to(tmp_path / "elsewhere")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="which it did not write"):
        pf.Solver(swing()).export(folder)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ("{", "is damaged"),
        (json.dumps({"format": 1, "files": {"../outside": []}}), "is damaged"),
        (json.dumps({"format": 2, "files": {}}), "has format 2"),
    ],
)
def test_a_strange_manifest(manifest, message, tmp_path):
    (tmp_path / MANIFEST).write_text(manifest)
    with pytest.raises(ValueError, match=message):
        pf.Solver(swing()).export(tmp_path)


@pytest.mark.parametrize(
    "name", ["", "1st", "a b", "../up", "x;y", "é", "a__b", "a\n", "int", "sin", "m", "a" * 60]
)
def test_a_bad_library_name(name, tmp_path):
    with pytest.raises(ValueError, match="name"):
        pf.Solver(swing()).export(tmp_path, name=name)
    assert not contents(tmp_path)


def _twins():
    model = pf.Model()
    x, u = model.state("a b", initial=1), model.control("a-b")
    model.dynamics(model.der(x) == u)
    model.minimize(model.integral(x**2 + u**2))
    return pf.Solver(model.transcribe(steps=5, final_time=1))


def _from(nlp, arguments):
    return pf.Solver(pf.Nlp(nlp, **arguments))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: _from(*hard_nlps.black_box()), "evaluated by it .*box"),
        (lambda: _from(*hard_nlps.pseudospectral()), "needs the sparse KKT solver"),
        (lambda: pf.Solver(numpy_swing()), "its model is in Python"),
        (lambda: pf.Solver(swing(), lu="standard"), "Fatrop's binary"),
        (lambda: pf.Solver(swing(), kkt="sparse"), "no sparse KKT solver"),
        (lambda: pf.Solver(swing(parameters=None)), "solve with them first"),
        (_twins, "'a b' and 'a-b' would both be"),
    ],
)
def test_what_cannot_be_exported(make, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        make().export(tmp_path)
    assert not contents(tmp_path)


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshot, "MOST_NUMBERS", 2000)
    with pytest.raises(ValueError, match="the limit is 2,000"):
        pf.Solver(swing()).export(tmp_path)


def test_an_nlp_needs_its_bounds(tmp_path):
    x = ca.SX.sym("x", 2)
    solver = pf.nlpsol("my", {"x": x, "f": ca.sumsqr(x), "g": x[0] + x[1]})
    with pytest.raises(ValueError, match="which rows are equalities"):
        solver.export(tmp_path)
    assert (solver.export(tmp_path, lbg=1, ubg=1) / "include" / "my.h").exists()


def test_a_problem_that_fails_is_exported_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="ends with max_iterations"):
        pf.Solver(swing(), max_iter=1).export(tmp_path)


def test_the_command(tmp_path, capsys):
    for more, code in (([], 0), (["--name", "no good"], 2), (["-o", "kkt=sparse"], 2)):
        with pytest.raises(SystemExit) as ending:
            main(["export", "drone", "--out", str(tmp_path), *more])
        assert ending.value.code == code
    assert (tmp_path / "include" / "drone.h").exists()
    assert "cannot be exported" in capsys.readouterr().err
