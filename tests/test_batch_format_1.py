"""Folders that version 0.1.0 wrote must resume in every later version."""

import dataclasses
import json
import shutil

import format_1_batches as released
import pytest
from batch_models import bits

import pyfatrop_mu as pm
from pyfatrop_mu._batch import frozen_objects, frozen_options
from pyfatrop_mu._batch.fingerprint import fingerprint

HASHES = json.loads((released.DATA / "hashes.json").read_text())
WRITTEN_WITH = json.loads((released.DATA / "versions.json").read_text())


def entry(table, name):
    needs, make = table[name]
    for tool in needs:
        if released.VERSIONS[tool] != WRITTEN_WITH[tool]:
            pytest.skip(
                f"format 1 is NOT checked here: this fixture's hash depends on {tool} "
                f"{WRITTEN_WITH[tool]}, and this is {tool} {released.VERSIONS[tool]}"
            )
    return make


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(params=released.BATCHES)
def batch(request, tmp_path):
    make = entry(released.BATCHES, request.param)
    return make, shutil.copytree(released.DATA / request.param, tmp_path / "batch")


def test_a_full_folder_is_read(batch):
    make, folder = batch
    before, saved = contents(folder), list(map(pm.load, sorted(folder.glob("case-*"))))
    results = pm.solve_batch(*make(1.0), folder=folder, progress=False)
    assert [(bits(r), r.timings) for r in results] == [(bits(r), r.timings) for r in saved]
    assert len(results) == 2 and contents(folder) == before


def test_a_partly_filled_folder_is_completed(batch):
    make, folder = batch
    paths = sorted(folder.glob("case-*"))
    kept, lost = map(pm.load, paths)
    paths[1].unlink()
    first, second = pm.solve_batch(*make(1.0), folder=folder, progress=False)
    assert first.timings == kept.timings and second.timings != lost.timings
    assert second.success and second.x == pytest.approx(lost.x, abs=1e-4)
    assert sorted(folder.glob("case-*")) == paths


def test_another_problem_or_case_is_refused(batch):
    make, folder = batch
    before, (solver, cases) = contents(folder), make(1.0)
    with pytest.raises(ValueError, match="results of another problem"):
        pm.solve_batch(*make(1.5), folder=folder, progress=False)
    with pytest.raises(ValueError, match="a different case 0"):
        pm.solve_batch(solver, cases[::-1], folder=folder, progress=False)
    assert contents(folder) == before


@pytest.mark.parametrize("name", released.VALUES)
def test_values_keep_their_hash(name):
    assert fingerprint(entry(released.VALUES, name)()) == HASHES["values"][name]


@pytest.mark.filterwarnings("ignore:.*no effect")
@pytest.mark.parametrize("name", released.OPTIONS)
def test_options_keep_their_hash(name, tmp_path):
    solver = entry(released.OPTIONS, name)()
    assert released.options_hash(solver, tmp_path) == HASHES["options"][name]


def test_a_later_option_counts_only_away_from_its_default(monkeypatch):
    monkeypatch.setattr(frozen_options, "parse_options", lambda given: {"later": "auto"} | given)
    for read in (frozen_options.solver_options, frozen_options.nlpsol_options):
        assert read({"later": "auto"}) == read({}) != read({"later": "other"})


@pytest.mark.parametrize(
    "make",
    [lambda own: pm.Solver(released.nlp(), **own), released.with_nlpsol],
    ids=["Solver", "nlpsol"],
)
@pytest.mark.parametrize(
    "change",
    [
        {"kkt": "sparse"},
        {"hessian": "gauss_newton"},
        {"hessian_approximation": "limited-memory"},
        {"expand": False},
        {"dual_inf_tol": 1e-3},
        {"max_restarts": 0},
        {"max_factor_memory": 10},
    ],
    ids=str,
)
def test_a_newer_option_makes_another_batch(make, change, tmp_path):
    def run(options, folder):
        solver = make({"compile": False} | options)
        return pm.solve_batch(solver, [1.0], folder=tmp_path / folder, progress=False)[0].timings

    defaults = {"kkt": "auto", "hessian": "exact", "expand": True}
    for folder, first, same, other in (("a", {}, defaults, change), ("b", change, change, {})):
        assert run(first, folder) == run(same, folder)
        with pytest.raises(ValueError, match="results for other options"):
            run(other, folder)


def test_a_folder_from_when_nlpsol_ignored_expand_resumes_with_either_value(tmp_path):
    cases = entry(released.BATCHES, "nlpsol")(1.0)[1]
    folder = shutil.copytree(released.DATA / "nlpsol", tmp_path / "batch")
    before, solver = (
        contents(folder),
        released.with_nlpsol({"tol": 1e-6, "max_iter": 50, "expand": False}),
    )
    assert all(r.success for r in pm.solve_batch(solver, cases, folder=folder, progress=False))
    assert contents(folder) == before


def test_options_changed_after_nlpsol_do_not_count(tmp_path):
    solver = released.with_nlpsol(options := {"fatrop": {}})
    options["tol"] = options["fatrop"]["mu_init"] = 1e-3
    assert released.options_hash(solver, tmp_path) == HASHES["options"]["nlpsol"]


def test_moved_modules_keep_the_hash(monkeypatch):
    problem = released.without_code()
    description = problem._description
    for part in (problem, description, description.staging, description.names["x"]):
        monkeypatch.setattr(type(part), "__module__", "pyfatrop_mu._elsewhere")
    assert fingerprint(problem) == HASHES["values"]["without_code"]


def replace_series_class(problem, fields):
    kind = dataclasses.make_dataclass("Series", fields)
    kind.__module__ = "pyfatrop_mu._elsewhere"
    names = problem._description.names
    names["x"] = kind(names["x"].index, names["x"].sizes, *[0] * (len(fields) - 2))


def test_added_fields_keep_the_hash():
    problem = released.without_code()
    replace_series_class(problem, ["index", "sizes", "added"])
    problem._stages[0]._sizes["added"] = 3
    assert fingerprint(problem) == HASHES["values"]["without_code"]


def test_a_renamed_field_fails_until_the_table_follows(monkeypatch):
    series = released.without_code()._description.names["x"]
    renamed = dataclasses.make_dataclass("Series", ["places", "sizes"])(series.index, series.sizes)
    type(renamed).__module__ = "pyfatrop_mu._elsewhere"
    expected = fingerprint(series)
    with pytest.raises(AttributeError, match="index"):
        fingerprint(renamed)
    monkeypatch.setitem(frozen_objects._FIELDS, "Series", "index:places sizes")
    assert fingerprint(renamed) == expected


def test_an_object_of_ours_without_a_description_is_refused():
    with pytest.raises(TypeError, match="hold a Model.*leave out folder"):
        fingerprint(pm.Model())
