"""Batches on process pools and on Dask, with workers that die."""

import multiprocessing
import os
import pickle
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from batch_models import (
    KILLS,
    RAISES,
    KillsItsWorkerOnce,
    bits,
    counted_integrator,
    integrator,
    plain_nlp,
    swing,
)

import pyfatrop_mu as pm
from pyfatrop_mu._batch import dispatch, worker

solve_batch = partial(pm.solve_batch, progress=False)
TARGETS = np.linspace(-1, 1, 40).tolist()


def process_pool(**options):
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), **options)


@pytest.fixture(scope="module")
def pool():
    with process_pool() as pool:
        yield pool


class Inline(Executor):
    """Runs each task at once, and notes whether the solver came with it."""

    def __init__(self, before_task=lambda count: None):
        self.sent_solver, self.before_task = [], before_task
        worker._built.clear()

    def submit(self, function, *arguments):
        self.before_task(len(self.sent_solver))
        self.sent_solver.append(arguments[1] is not None)
        future = Future()
        future.set_result(function(*arguments))
        return future


def assert_serial(results, problem, targets):
    assert list(map(bits, results)) == list(map(bits, solve_batch(problem, targets, workers=1)))


def test_processes_give_the_serial_results_and_save_them(pool, tmp_path):
    solver = pm.Solver(swing(), tol=1e-5)
    results = solve_batch(solver, TARGETS, executor=pool, folder=tmp_path)
    assert_serial(results, solver, TARGETS)
    assert [bits(pm.load(f)) for f in sorted(tmp_path.glob("*.npz"))] == list(map(bits, results))


def test_nlpsol_on_processes(pool):
    cases = [{"p": p, "lbg": 0, "ubg": 0} for p in TARGETS[:4]]
    assert_serial(solve_batch(plain_nlp(), cases, executor=pool), plain_nlp(), cases)


def test_each_process_builds_once_even_over_two_batches(pool, tmp_path):
    solver = pm.Solver(counted_integrator(tmp_path / "builds"))
    for _ in range(2):
        assert all(result.success for result in solve_batch(solver, TARGETS, executor=pool))
    builders = (tmp_path / "builds").read_text().split()
    assert 2 <= len(builders) == len(set(builders))


def test_bad_cases_on_processes(pool):
    cases = [1, RAISES, {"callback": threading.Lock()}, [1, 2, 3], 2]
    results = solve_batch(integrator(), cases, executor=pool)
    assert [result.status for result in results] == ["success", *["error"] * 3, "success"]
    assert "an unlucky target" in results[1].message
    assert "cannot be pickled" in results[2].message


def test_only_the_case_that_kills_a_process_is_lost(tmp_path):
    cases = [*TARGETS[:20], KILLS, *TARGETS[20:]]
    cases[3] = {"parameters": cases[3], "callback": KillsItsWorkerOnce(tmp_path / "killed")}
    others = set(multiprocessing.active_children())
    with process_pool() as pool:
        results = solve_batch(integrator(), cases, executor=pool)
    killer = results.pop(20)
    assert killer.status == "error" and "worker was lost" in killer.message
    assert_serial(results, integrator(), TARGETS)
    assert set(multiprocessing.active_children()) <= others


def test_a_pool_whose_workers_never_start_is_given_up():
    with process_pool(initializer=os._exit, initargs=(1,)) as pool:
        results = solve_batch(integrator(), TARGETS, executor=pool)
    assert all("takes no more work" in result.message for result in results)


def test_dask_with_a_worker_killed_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    problem = counted_integrator(tmp_path / "builds")
    cases = list(TARGETS)
    cases[20] = {"parameters": cases[20], "callback": KillsItsWorkerOnce(tmp_path / "killed")}
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            local_directory=str(tmp_path),
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            **loopback,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        results = solve_batch(problem, cases, executor=client.get_executor())
        builders = (tmp_path / "builds").read_text().split()
        with_killer = solve_batch(integrator(), [1, KILLS, 2], executor=client.get_executor())
    assert (tmp_path / "killed").exists()
    assert_serial(results, integrator(), TARGETS)
    assert 2 <= len(builders) == len(set(builders))
    assert [result.status for result in with_killer] == ["success", "error", "success"]


def test_the_solver_is_sent_again_only_to_a_worker_that_lacks_it():
    executor = Inline(lambda count: count == 3 and worker._built.clear())
    results = solve_batch(integrator(), TARGETS, executor=executor, workers=1)
    assert_serial(results, integrator(), TARGETS)
    assert executor.sent_solver[:4] == [True, False, False, False]
    assert sum(executor.sent_solver) == 2


def test_a_worker_keeps_few_problems():
    executor = Inline()
    for count in range(worker.KEPT_PROBLEMS + 2):
        solve_batch(pm.Solver(integrator(), max_iter=count), [1], executor=executor)
    assert len(worker._built) == worker.KEPT_PROBLEMS


def test_an_executor_that_closes_midway_keeps_the_results_so_far():
    def close(count):
        if count == 3:
            raise RuntimeError("closed")

    results = solve_batch(integrator(), TARGETS, executor=Inline(close), workers=4)
    assert [result.success for result in results] == [True] * 3 + [False] * 37
    assert results[-1].message == "the executor takes no more work: RuntimeError: closed"


def test_a_worker_that_cannot_build_says_why(tmp_path):
    (tmp_path / "here").mkdir()
    solver = pm.Solver(counted_integrator(tmp_path / "here" / "builds"))
    (tmp_path / "here").rename(tmp_path / "gone")
    [result] = solve_batch(solver, [1], executor=Inline())
    assert "could not build the problem: FileNotFoundError" in result.message


def test_lambdas_need_cloudpickle(monkeypatch):
    pytest.importorskip("cloudpickle")
    problem = integrator(cost=lambda x, u, p: (x[0] - p[0]) ** 2 + u @ u)
    assert solve_batch(problem, [1], executor=Inline())[0].success
    monkeypatch.setattr(dispatch, "_pickler", lambda: pickle)
    with pytest.raises(TypeError, match="can be pickled.*cloudpickle"):
        solve_batch(problem, [1], executor=Inline())


def test_a_transcribed_model_travels_and_resumes(pool, tmp_path):
    def transcribed():
        model = pm.Model()
        q, force = model.state("q", initial=0), model.control("force", bounds=(-1, 1))
        model.dynamics(model.parameter("mass", value=1) * model.der(q) == force)
        model.minimize((model.at_end(q) - 2) ** 2)
        return model.transcribe(method="radau", degree=2, steps=5, final_time=1.0)

    cases = [{"parameters": {"mass": mass}} for mass in (1, 2)]
    first = solve_batch(transcribed(), cases, executor=pool, folder=tmp_path)
    again = solve_batch(transcribed(), cases, folder=tmp_path)
    assert [result["q"][-1, 0] for result in again] == pytest.approx([1, 0.5], abs=1e-6)
    assert [(bits(r), r.timings) for r in again] == [(bits(r), r.timings) for r in first]
