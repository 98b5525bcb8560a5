"""Batches that write as they go, and resume."""

import functools
import json
import os
import pickle
import threading
import types

import casadi as ca
import numpy as np
import pytest
from batch_models import RAISES, bits, integrator, output_of, plain_nlp, start_python, swing

import pyfatrop_mu as pm
from pyfatrop_mu._batch import folder as folder_module
from pyfatrop_mu._batch.fingerprint import fingerprint
from pyfatrop_mu._files.atomic import replacing


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "a new" / "batch"


@pytest.fixture
def run(folder):
    return functools.partial(pm.solve_batch, folder=folder, progress=False, workers=2)


def saved(folder):
    return sorted(folder.glob("case-*.npz"))


def were_read(results, earlier):
    """No two solves have the same timings."""
    return [new.timings == old.timings for new, old in zip(results, earlier, strict=False)]


def test_only_missing_damaged_and_new_cases_are_solved(run, folder):
    first = run(swing(), [0.1, 0.2, 0.3, 0.4])
    assert [bits(pm.load(path)) for path in saved(folder)] == list(map(bits, first))
    _, missing, damaged, _ = saved(folder)
    missing.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-100])
    second = run(pm.Solver(swing(), compile=False), [0.1, 0.2, 0.3, 0.4, 0.5])
    assert were_read(second, first) == [True, False, False, True]
    assert list(map(bits, second[:4])) == list(map(bits, first))
    assert [pm.load(path).success for path in saved(folder)] == [True] * 5
    assert were_read(run(swing(), [0.1]), first) == [True]


def test_errors_are_tried_again_and_can_be_mended(run, folder):
    first = run(integrator(), [1.0, RAISES, {"parameters": 1.0, "max_wall_time": 0}])
    assert [pm.load(path).status for path in saved(folder)] == ["success", "time_limit"]
    second = run(integrator(), [1.0, 2.0, {"max_wall_time": 0, "parameters": 1.0}])
    assert were_read(second, first) == [True, False, True] and second[1].success


def test_a_guess_that_was_solved_again_is_the_same_case(run):
    solver = pm.Solver(swing())
    first, second = (run(solver, [{"guess": solver.solve()}]) for _ in range(2))
    assert were_read(second, first) == [True]


def test_nlpsol_resumes(run):
    first, second = (run(plain_nlp(), [{"p": 1, "lbg": 0, "ubg": 0}]) for _ in range(2))
    assert were_read(second, first) == [True]


@pytest.mark.parametrize(
    ("make", "cases", "message"),
    [
        (swing, [0.1, 0.25], "a different case 1"),
        (swing, [0.2, 0.1], "a different case 0"),
        (lambda: swing(gravity=9.8), [0.1, 0.2], "another problem"),
        (lambda: swing(steps=11), [0.1, 0.2], "another problem"),
        (lambda: pm.Solver(swing(), tol=1e-4), [0.1, 0.2], "other options"),
    ],
)
def test_another_batch_is_refused(run, folder, make, cases, message):
    run(swing(), [0.1, 0.2])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=f"belongs to another batch.*{message}"):
        run(make(), cases)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    (folder / "batch.json").unlink()
    with pytest.raises(ValueError, match="belongs to another batch"):
        run(make(), cases)


def test_a_folder_without_results_is_free(run):
    assert run(integrator(), [RAISES])[0].status == "error"
    assert run(swing(), [0.1])[0].success


def test_a_newer_or_damaged_manifest_is_refused(run, folder):
    first, manifest = run(integrator(), [1]), folder / "batch.json"
    manifest.write_text(json.dumps({"pyfatrop_mu_batch_format": 2}))
    with pytest.raises(ValueError, match="expected batch format 1, got 2; upgrade"):
        run(integrator(), [1])
    for content in (b"", b"[]", b"{}", b"\xff", b"[" * 9000):
        manifest.write_bytes(content)
        with pytest.raises(ValueError, match="damaged.*remove that file"):
            run(integrator(), [1])
    manifest.unlink()
    assert were_read(run(integrator(), [1]), first) == [True]


def test_the_users_own_files_are_left_alone(run, folder):
    folder.mkdir(parents=True)
    own = {"batch.json": '{"samples": 3}', "case-1-notes.npz": "a", ".0123.partial": "b"}
    for name, content in own.items():
        (folder / name).write_text(content)
    with pytest.raises(ValueError, match="belongs to something else.*choose another folder"):
        run(integrator(), [1])
    assert {path.name: path.read_text() for path in folder.iterdir()} == own
    (folder / "batch.json").unlink()
    del own["batch.json"]
    assert run(integrator(), [1, 2])[1].success
    assert {name: (folder / name).read_text() for name in own} == own


def test_a_note_in_the_manifest_is_kept(run, folder):
    run(swing(), [])
    manifest = folder / "batch.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"note": "mine"}))
    for _ in range(2):
        assert run(integrator(), [1])[0].success
        assert json.loads(manifest.read_text())["note"] == "mine"


@pytest.mark.parametrize("pattern", ["batch.json", "case-*"])
@pytest.mark.parametrize("kind", ["link", "dangling link", "pipe", "folder"])
def test_only_plain_files_are_replaced(run, folder, tmp_path, pattern, kind):
    run(integrator(), [1])
    [path], outside = folder.glob(pattern), tmp_path / "outside"
    path.unlink()
    if kind == "link":
        outside.write_text("precious")
    {"pipe": os.mkfifo, "folder": os.mkdir}.get(kind, lambda at: at.symlink_to(outside))(path)
    with pytest.raises(ValueError, match=f"{path.name}.*choose another folder"):
        run(integrator(), [1])
    assert outside.read_text() == "precious" if kind == "link" else not outside.exists()


def test_links_to_whole_files_are_read(run, folder, tmp_path):
    first = run(integrator(), [1])
    for path in list(folder.iterdir()):
        path.symlink_to(path.rename(tmp_path / path.name))
    assert were_read(run(integrator(), [1, 2]), first) == [True]


def test_a_file_with_the_name_of_a_draft_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "urandom", bytes)
    (own := tmp_path / f".{'0' * 16}.partial").write_text("precious")
    with pytest.raises(FileExistsError), replacing(tmp_path / "new"):
        pass
    assert own.read_text() == "precious"


def test_a_full_disk_stops_the_batch(run, folder, monkeypatch):
    def save_one(result, path, **options):
        if saved(folder):
            raise OSError(28, "No space left on device")
        result.save(path)

    monkeypatch.setattr(folder_module, "save", save_one)
    with pytest.raises(OSError, match="No space"):
        run(integrator(), range(5), workers=1)
    assert len(os.listdir(folder)) == 2


def test_fingerprints_hold_across_processes_and_use():
    code = """if True:
        from batch_models import integrator, swing
        from pyfatrop_mu._batch.fingerprint import fingerprint
        print(fingerprint([swing(), integrator(), {"a", "b", "c"}]))
    """
    problems = [swing(), integrator()]
    for problem in problems:
        pm.Solver(problem).solve(parameters=1).shifted().multipliers("u")
    expected = output_of(start_python(code, PYTHONHASHSEED="1")).strip()
    for own in (problems, pickle.loads(pickle.dumps(problems))):
        assert fingerprint([*own, {"a", "b", "c"}]) == expected


@pytest.mark.parametrize(
    "source",
    [
        "def cost(x): return NUMBER * x",
        "def cost(x, weight=NUMBER): return weight * x",
        "def cost(x, *, weight=NUMBER): return weight * x",
        "WEIGHTS = np.array([1, NUMBER])\ndef cost(x): return np.sum([WEIGHTS @ y for y in x])",
        "def inner(x): return NUMBER * cost(x)\ndef cost(x): return inner(x)",
        "@functools.cache\ndef inner(): return NUMBER\ndef cost(x): return inner()",
        "cost = (lambda weight: lambda x: weight * x)(NUMBER)",
        "cost = functools.partial(np.multiply, NUMBER)",
        "model.MASS = NUMBER\ndef cost(x): return model.MASS * x",
        "class Model:\n def cost(self, x): return NUMBER\ncost = Model().cost",
        "class Model:\n def cost(self, x): pass\nm = Model(); m.mass = NUMBER; cost = m.cost",
        "class Model:\n @property\n def mass(self): return NUMBER\ncost = Model()",
        "class Model:\n @staticmethod\n def mass(): return NUMBER\ncost = Model()",
        "class Model:\n @classmethod\n def mass(cls): return NUMBER\ncost = Model()",
        "@dataclasses.dataclass\nclass Model:\n mass: int\ncost = Model(NUMBER)",
        "def cost(x):\n with lock: return NUMBER",
    ],
)
def test_a_changed_callback_changes_the_fingerprint(source):
    def of(number):
        names = {"__name__": "__main__", "model": types.ModuleType("model")}
        names["lock"] = threading.Lock()
        exec("import dataclasses, functools, numpy as np", names)
        exec(source.replace("NUMBER", str(number)), names)
        return fingerprint(names["cost"])

    assert of(2) == of(2) != of(3)


def test_arrays_are_told_apart_by_every_entry_and_shape():
    changed = np.zeros(5000)
    changed[2500] = 1e-300
    assert len({fingerprint(a) for a in (np.zeros(5000), changed, np.zeros((2, 2500)))}) == 3


def test_what_cannot_be_recognised_is_refused(run):
    class Handle:
        def __reduce__(self):
            raise RuntimeError("a native handle")

    with pytest.raises(TypeError, match="Handle that cannot be pickled.*leave out folder"):
        run(integrator(), [{"callback": Handle()}])


def test_a_casadi_callback_is_refused(run):
    class Square(ca.Callback):
        def eval(self, arguments):
            return [arguments[0] ** 2]

    square, x = Square(), ca.MX.sym("x")
    square.construct("square", {"enable_fd": True})
    outer = ca.Function("outer", [x], [square(x)], {"never_inline": True})
    with pytest.raises(TypeError, match="casadi.Callback.*leave out folder"):
        run(pm.Nlp({"x": x, "f": outer(x)}), [{}])
