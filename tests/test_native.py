"""The other CPU builds, the sanitizers, and the recursion's own C++ test."""

import os
import re
import sys

import pytest
from commands import ROOT, run

from pyfatrop_mu._binding.cpu import BUILDS, FOLDER, supported_builds
from pyfatrop_mu._binding.library import BUILD

CPUS = [build.name for build in supported_builds()]
KERNEL_TESTS = [
    "tests/test_lu.py::test_badly_scaled_and_sparse_rows",
    "tests/test_riccati.py::test_step_matches_dense_solve",
    "tests/test_nlpsol.py::test_every_operation_evaluates_as_in_casadi",
    "tests/test_machine_code.py::test_random_kernels_give_the_same_iterates",
    "tests/test_matrix_nodes.py::test_networks",
    "tests/test_integrators.py::test_the_error_follows_the_tolerances_on_a_stiff_dae",
    "tests/test_small_stages.py::test_elementary_functions_are_right_to_the_last_digits",
    "tests/test_small_stages.py::test_the_mixed_barrier_update_saves_iterations",
    "tests/test_real_time.py::test_one_step_is_exact_without_curvature_or_bounds",
    "tests/test_endings.py::test_contradictory_rows",
    "tests/test_control_loop.py::test_a_solve_from_its_own_solution_takes_at_most_two_iterations",
]
# Under ASan, CasADi has only the plugins that conftest.py loads. Ipopt is not among them.
UNUSUAL_PATHS = [
    "tests/test_endings.py",
    "tests/test_calls.py::test_nested_calls_are_not_written_out",
    "tests/test_calls.py::test_a_chain_has_callbacks_warm_starts_and_a_feedback_gain",
    "tests/test_calls.py::test_casadi_evaluates_a_callback_alone",
    "tests/test_moving_bounds.py::test_a_schedule_in_rows_as_opti_writes_it",
    "tests/test_kkt.py::test_both_solvers_take_the_same_steps",
    "tests/test_kkt.py::test_auto_turns_to_the_sparse_solver_in_mid_solve",
    "tests/test_kkt.py::test_the_sparse_solver_gives_the_feedback_gain",
    "tests/test_hessian_models.py::test_a_numpy_stage_without_a_hessian_gets_quasi_newton",
    "tests/test_solver.py::test_an_exception_in_a_callback_reaches_the_caller",
    "tests/test_control_loop.py::test_feedback_gain_matches_finite_differences",
    "tests/test_sensitivities.py::test_parameters_inside_native_nodes",
    "tests/test_sensitivities.py::test_what_is_not_determined_is_said",
    "tests/test_sensitivities.py::test_a_maximum",
    "tests/test_guards.py::test_a_switch_rounds_its_index_towards_zero",
    "tests/test_guards.py::test_a_guard_on_a_parameter_reaches_lam_p_and_the_sensitivities",
    "tests/test_flows.py::test_awkward_switches",
    "tests/test_flows.py::test_a_deadline_and_ctrl_c_reach_into_an_evaluation",
    "tests/test_verification.py::test_a_preparation_asks_casadi_too",
    "tests/test_real_time.py::test_a_soft_limit_survives_an_infeasible_measurement",
    "tests/test_real_time.py::test_a_model_that_turns_invalid_is_named",
    "tests/test_controller.py::test_a_call_that_raises_changes_nothing",
    "tests/test_previous_control.py::test_a_closed_loop_keeps_to_the_limit",
    "tests/test_export_folder.py::test_only_the_data_grows_with_the_horizon",
]


def build(*arguments):
    run(sys.executable, "build_scripts/build_native.py", *arguments)


def run_tests(tests, **variables):
    options = ["-q", "-x", "--capture=sys", "-p", "no:cacheprovider", "-k", "not random_problems"]
    assert " passed" in run(sys.executable, "-m", "pytest", *options, *tests, **variables)


@pytest.mark.thorough
@pytest.mark.parametrize("cpu", [cpu for cpu in CPUS if cpu != BUILD.name])
def test_other_cpu_builds(cpu):
    assert f"_lib/{cpu}/" in run(sys.executable, "-m", "pyfatrop_mu", "info", PYFATROP_MU_CPU=cpu)
    against_ipopt = "tests/test_solver.py::test_optimum_and_multipliers_match_ipopt"
    plain = "tests/test_small_stages.py::test_plain_stages_take_the_sparse_solvers_steps"
    run_tests([*KERNEL_TESTS, against_ipopt, plain], PYFATROP_MU_CPU=cpu)


def test_an_unknown_cpu_build_is_refused():
    with pytest.raises(AssertionError, match="this CPU can run only: .*portable"):
        run(sys.executable, "-c", "import pyfatrop_mu", PYFATROP_MU_CPU="neon")


@pytest.mark.parametrize(
    "cpu", [pytest.param(cpu, marks=[pytest.mark.thorough] * (cpu != BUILD.name)) for cpu in CPUS]
)
def test_the_recursion_alone(cpu):
    build("--cpu", cpu, "--target", f"riccati_test_{cpu}")
    assert "checks hold" in run(f"build/native/riccati_test_{cpu}")


@pytest.mark.thorough
def test_under_address_and_undefined_behaviour_sanitizers():
    build("--checked", "--cpu", BUILD.name, "--target", f"riccati_test_{BUILD.name}")
    assert "checks hold" in run(f"build/checked/riccati_test_{BUILD.name}")
    # ASan intercepts C++ exceptions, so libstdc++ must be there before Python starts.
    runtimes = [
        run("g++", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")
    ]
    run_tests(
        KERNEL_TESTS + UNUSUAL_PATHS,
        LD_PRELOAD=" ".join(runtimes),
        ASAN_OPTIONS="detect_leaks=0",  # Python itself leaks
        PYFATROP_MU_LIBRARY_DIR=str(ROOT / "build" / "checked" / "lib"),
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("model", "expected"), [("Nehalem", "portable"), ("Haswell", "avx2")])
def test_the_cpu_is_asked_by_instruction(model, expected):
    """The emulator shows the real /proc/cpuinfo."""
    probe = "import ctypes, sys; print(ctypes.CDLL(sys.argv[1]).pfm_cpu_level())"
    python, library = os.path.realpath(sys.executable), FOLDER / "libpyfatrop_mu_cpu.so"
    level = run("qemu-x86_64", "-cpu", model, python, "-c", probe, library)
    assert BUILDS[-1 - int(level)].name == expected


@pytest.mark.thorough
@pytest.mark.skipif("avx2" not in CPUS, reason="this CPU has no AVX2")
def test_blasfeo_reads_nothing_outside_fatrops_arrays(tmp_path):
    code = """if True:
        import numpy as np, pyfatrop_mu as pf
        from stage_models import numpy_swing
        assert pf.Solver(numpy_swing(), lu="standard").solve().success
        for nx, nu, steps in ((1, 1, 4), (3, 1, 7), (5, 2, 2), (7, 1, 1), (2, 1, 5), (6, 3, 3),
                              (2, 2, 7), (5, 3, 5)):
            step = {"Q": np.eye(nx), "R": np.eye(nu), "A": np.eye(nx) + 0.1, "B": np.ones((nx, nu))}
            first = step | {"Gx": np.eye(nx), "g": np.ones(nx)}
            pf.solve_lq([first, *[step] * steps, {"Q": np.eye(nx)}], lu="dense", riccati="fatrop")
    """
    log = tmp_path / "log"
    valgrind = [
        "valgrind",
        "--partial-loads-ok=no",
        f"--log-file={log}",
        sys.executable,
        "-c",
        code,
    ]
    run(*valgrind, PYFATROP_MU_CPU="avx2", PYTHONPATH="tests", PYTHONMALLOC="malloc")
    reports = re.split(r"==\d+== \n", log.read_text())
    assert "ERROR SUMMARY" in reports[-1]
    assert [report for report in reports if re.search(r"at 0x.*libpyfatrop_mu", report)] == []


def test_a_whole_solve_allocates_nothing(tmp_path):
    counter = str(tmp_path / "counter.so")
    run("cc", "-shared", "-fPIC", "-o", counter, "tests/allocation_counter.c", "-ldl")
    code = f"""if True:
        import ctypes, hard_nlps, pyfatrop_mu as pf
        from pyfatrop_mu import problems
        count = ctypes.c_long.in_dll(ctypes.CDLL({counter!r}), "native_allocations")
        regular = pf.Solver(problems.pendulum(steps=30), compile=False, kkt="riccati")
        inexact = pf.Solver(problems.quadrotor(), compile=False, hessian="quasi_newton")
        nlp, arguments = hard_nlps.swing_up(force=0.1)
        too_weak = pf.Solver(pf.Nlp(nlp, **arguments), compile=False, kkt="riccati")
        from pyfatrop_mu.problems import _demanding as hard
        cases = hard.stiff_dae(5), hard.single_shooting(), hard.contact_schedule()
        others = [pf.Solver(pf.Nlp(nlp, **own), kkt="riccati") for nlp, own in cases]
        robot = pf.Solver(problems.race_car(), hessian="gauss_newton")
        robot.prepare()
        after_set_up = count.value
        for speed in (1, 3, 0):
            robot.feedback([0, 0, 0, speed, 0, 0])
            robot.prepare()
        assert all(solver.solve().success for solver in others)
        result = regular.solve()
        regular.solve(guess=result, warm_start=True)
        assert result.counters["inertia_retries"] and inexact.solve().success
        assert too_weak.solve().log["restoration"].any()
        print(after_set_up > 0, count.value - after_set_up)
    """
    printed = run(sys.executable, "-c", code, LD_PRELOAD=counter, PYTHONPATH="tests")
    assert printed.split() == ["True", "0"]
