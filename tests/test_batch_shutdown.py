"""Batches whose executor is shut down."""

import multiprocessing
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from batch_models import WaitsAtAGate, integrator, wait_until

import pyfatrop_mu as pm

pytestmark = pytest.mark.timeout(120)
solve_batch = partial(pm.solve_batch, progress=False)


class Wrapped(Executor):
    """Neither of the standard kinds."""

    def __init__(self, size):
        pool = ThreadPoolExecutor(size)
        self.submit, self.shutdown = pool.submit, pool.shutdown


def process_pool(size):
    return ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))


each_kind = pytest.mark.parametrize("make", [ThreadPoolExecutor, process_pool, Wrapped])


def assert_given_up(results):
    assert {result.status for result in results} == {"error"}
    assert all("the executor takes no more work" in result.message for result in results)


@each_kind
def test_shut_down_before_the_batch(make, tmp_path):
    solve_batch(integrator(), [1], folder=tmp_path)
    (pool := make(1)).shutdown(cancel_futures=True)
    first, *rest = solve_batch(integrator(), [1, 2, 3], executor=pool, folder=tmp_path)
    assert first.success
    assert_given_up(rest)


@each_kind
@pytest.mark.parametrize("workers", [1, 8])
def test_shut_down_during_the_batch(make, workers, tmp_path):
    cases = [{"parameters": p} for p in range(100, 140)]
    cases[2]["callback"] = gate = WaitsAtAGate(tmp_path)
    pool = make(1)

    def shut_down():
        wait_until(gate.reached.exists)
        pool.shutdown(wait=False, cancel_futures=True)
        gate.opened.touch()

    (closer := threading.Thread(target=shut_down)).start()
    folder = tmp_path / "batch"
    results = solve_batch(integrator(), cases, executor=pool, workers=workers, folder=folder)
    closer.join()
    solved = sum(result.success for result in results)
    assert 3 <= solved < 20  # a process pool cannot cancel what it has queued for its workers
    assert [r.x[1, 0] for r in results[:solved]] == pytest.approx(
        [case["parameters"] / 2 for case in cases[:solved]]
    )
    assert_given_up(results[solved:])
    assert len(list(folder.glob("case-*"))) == solved


def test_threads_that_are_cancelled_before_they_start():
    released = threading.Event()

    class ClosesOnceFull(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.shutdown(wait=False, cancel_futures=True)
            return future

    pool, started = ClosesOnceFull(1), threading.Event()
    ThreadPoolExecutor.submit(pool, lambda: (started.set(), released.wait()))
    started.wait()
    try:
        assert_given_up(solve_batch(integrator(), [1, 2], executor=pool))
    finally:
        released.set()


def test_a_thread_pool_whose_threads_never_start():
    with ThreadPoolExecutor(2, initializer=lambda: 1 / 0) as pool:
        assert_given_up(solve_batch(integrator(), [1, 2, 3], executor=pool))


def test_an_executor_that_cancels_everything():
    class Cancels(Executor):
        def submit(self, *arguments):
            (future := Future()).cancel()
            return future

    results = solve_batch(integrator(), [1, 2], executor=Cancels())
    assert [(r.status, "CancelledError" in r.message) for r in results] == [("error", True)] * 2


def test_a_dask_client_that_was_closed():
    distributed = pytest.importorskip("distributed")
    loopback = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=loopback
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor()
    assert_given_up(solve_batch(integrator(), [1, 2], executor=executor))
