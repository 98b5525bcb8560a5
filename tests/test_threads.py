"""Solvers in the user's own threads."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from batch_models import bits, integrator, output_of, start_python, swing, wait_until

import pyfatrop_mu as pm
from pyfatrop_mu import problems


def test_a_solve_releases_the_gil():
    solver, done, ticks = pm.Solver(swing()), threading.Event(), []

    def tick():
        while not done.wait(1e-5):
            ticks.append(None)

    def ticked_between_iterations():
        seen = set()
        solver.solve(callback=lambda row, iterate: seen.add(len(ticks)))
        return len(seen) > 1

    # With so long an interval, the other thread runs only when this one lets go.
    interval, thread = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(1000)
    try:
        thread.start()
        wait_until(ticked_between_iterations)
    finally:
        done.set()
        sys.setswitchinterval(interval)
        thread.join()


def test_separate_solvers_give_the_serial_bits(capfd):
    problem = problems.radau_chain(masses=3, steps=8)
    settings = [
        {"lu": "standard"},
        {"lu": "dense", "print_level": 5},
        {"lu": "structured", "riccati": "fatrop", "print_level": 1},
        {"lu": "structured"},
        {"lu": "auto", "print_level": -1},
    ]
    together = threading.Barrier(len(settings), timeout=120)

    def solve(options, wait=together.wait):
        wait()
        solver = pm.Solver(problem, **options)
        wait()
        return [(bits(result), result.counters) for result in (solver.solve() for _ in range(6))]

    serial = [solve(options, wait=lambda: None) for options in settings]
    printed = capfd.readouterr()
    with ThreadPoolExecutor(len(settings)) as pool:
        assert list(pool.map(solve, settings)) == serial
    assert printed.out and capfd.readouterr() == printed


def test_solvers_are_set_up_one_at_a_time():
    inside, seen = [], []

    class Watched(pm.Ocp):
        def _formulate(self, options):
            inside.append(self)
            time.sleep(0.02)
            seen.append(len(inside))
            inside.remove(self)
            return super()._formulate(options)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(pm.Solver, [integrator(kind=Watched) for _ in range(4)]))
    assert seen == [1] * 4


def test_a_fork_during_a_set_up_leaves_the_child_able_to_build():
    code = """if True:
        import os, signal, threading, time, batch_models, pyfatrop_mu as pm
        entered = threading.Event()

        class Slow(pm.Ocp):
            def _formulate(self, options):
                entered.set()
                time.sleep(0.2)
                return super()._formulate(options)

        threading.Thread(target=pm.Solver, args=[batch_models.integrator(kind=Slow)]).start()
        entered.wait()
        if os.fork() == 0:
            signal.alarm(60)
            pm.Solver(batch_models.integrator())
            os._exit(0)
        assert os.wait()[1] == 0
    """
    output_of(start_python(code))


def test_one_solver_in_two_threads_takes_turns():
    solver, order = pm.Solver(swing()), []
    serial = [bits(solver.solve(parameters=p)) for p in (-1, 1)]
    together = threading.Barrier(2, timeout=120)

    def solve(target):
        def note(row, iterate):
            order.append(target)
            time.sleep(0.005)

        together.wait()
        return bits(solver.solve(parameters=target, callback=note))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(solve, (-1, 1))) == serial
    assert order in (sorted(order), sorted(order, reverse=True))


@pytest.mark.parametrize("method", ["solve", "feedback_gain"])
def test_a_solver_refuses_its_own_callback(method):
    solver = pm.Solver(swing())
    before = bits(solver.solve())
    with pytest.raises(RuntimeError, match="already solving.*second solver"):
        solver.solve(callback=lambda row, iterate: getattr(solver, method)())
    assert bits(solver.solve()) == before


def test_a_callback_may_use_another_solver():
    outer, inner, found = pm.Solver(swing(), lu="dense"), pm.Solver(swing(), lu="standard"), []
    alone = bits(outer.solve()), bits(inner.solve())
    result = outer.solve(callback=lambda row, iterate: found.append(bits(inner.solve())))
    assert bits(result) == alone[0] and found and all(own == alone[1] for own in found)
