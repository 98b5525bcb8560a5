"""One function a command. Each returns whether all went well."""

from __future__ import annotations

import dataclasses
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import pyfatrop_mu
from pyfatrop_mu._analysis.comparison import Comparison
from pyfatrop_mu._analysis.sources import BUILT_IN, CLASSIC, MPC
from pyfatrop_mu._analysis.structure_report import StructureReport
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.cpu import CPU_VARIABLE, supported_builds
from pyfatrop_mu._binding.library import BUILD


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keeps what the model, or native code, prints out of the report."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _check_picture(path: Path | None) -> None:
    """Before the solves, so that a slip in the name does not waste them."""
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot needs a file name ending in .png, .pdf or .svg, got {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} for the picture")


def _show(report: Comparison | StructureReport, chosen: Namespace, heading: str = "") -> None:
    print(json.dumps(report.to_dict(), indent=2) if chosen.json else f"{heading}{report}")
    if chosen.plot:
        report.plot(chosen.plot)
        print(f"Saved {chosen.plot}", file=sys.stderr)


def run(chosen: Namespace) -> bool:
    """Run a Python script unchanged, with this solver in place of Ipopt and Fatrop."""
    from pyfatrop_mu._cli.script import run_script

    run_script(chosen.script, chosen.arguments, compares=chosen.compare, save_to=chosen.save)
    return True


def build_plugin(chosen: Namespace) -> bool:
    """Build and test the plugin for the installed CasADi, whose source it may download."""
    from pyfatrop_mu._casadi import plugin_build, plugin_choice

    if chosen.source and not chosen.source.exists():
        raise FileNotFoundError(f"there is no {chosen.source}; give a folder or a tar file")
    try:
        path = plugin_choice.find_plugin() or plugin_build.build_plugin(
            chosen.source, may_download=True
        )
    except RuntimeError as error:
        print(f"error: {error}", file=sys.stderr)
        return False
    print(f"The plugin is ready: {path}")
    return True


def info(chosen: Namespace) -> bool:
    """Show the native build in use, its add-ons, the compiler and the cache."""
    from pyfatrop_mu._casadi.plugin_build import COMMAND
    from pyfatrop_mu._casadi.plugin_choice import find_plugin, ready_versions
    from pyfatrop_mu._codegen.cache import cache_folder
    from pyfatrop_mu._codegen.compiler import find_compiler

    facts: dict[str, Any] = {
        "version": pyfatrop_mu.__version__,
        "build": BUILD.description,
        CPU_VARIABLE: os.environ.get(CPU_VARIABLE) or "not set",
        "library": str(BUILD.library),
        "Fatrop": native.why_missing(native.FATROP_ADDON) or "ready",
        "MUMPS": native.why_missing(native.SPARSE_ADDON) or "ready",
        "CasADi plugin": ("ready" if find_plugin() else f"none for this CasADi; run `{COMMAND}`")
        + f"; built for {', '.join(ready_versions()) or 'no release'}",
        "model compiler": " ".join(find_compiler() or ["none; only compile=True uses one"]),
        "compile cache": str(cache_folder()),
    }
    if chosen.json:
        print(
            json.dumps(
                facts | {"supported": [build.name for build in supported_builds()]}, indent=2
            )
        )
    else:
        print("\n".join(f"{name}: {fact}" for name, fact in facts.items()))
    return True


def compare(chosen: Namespace) -> bool:
    """Solve a problem in each LU mode and compare the runs, or compare two saved runs."""
    _check_picture(chosen.plot)
    with _output_to_stderr():
        comparison = pyfatrop_mu.compare(
            chosen.problem, chosen.other, progress=True, **dict(chosen.option)
        )
    _show(
        comparison,
        chosen,
        "" if chosen.other else f"{chosen.problem}, build {BUILD.description}\n\n",
    )
    failed = {mode: r for mode, r in comparison.results.items() if not r.success}
    for mode, result in failed.items():
        print(f"{mode}: {result.message}", file=sys.stderr)
    return not failed or bool(chosen.other)


def inspect(chosen: Namespace) -> bool:
    """Show a problem's stages, zero blocks and sparsity."""
    _check_picture(chosen.plot)
    with _output_to_stderr():
        report = pyfatrop_mu.inspect(chosen.problem, **dict(chosen.option))
    _show(report, chosen)
    return True


def export(chosen: Namespace) -> bool:
    """Write a solver for a problem as source that needs only CMake and a C++17 compiler."""
    from pyfatrop_mu._analysis.sources import as_problem
    from pyfatrop_mu._export.names import usable_library_name

    name = chosen.name
    if name is None:
        name = usable_library_name(Path(chosen.problem.partition(":")[0]).stem)
    with _output_to_stderr():
        solver = pyfatrop_mu.Solver(as_problem(chosen.problem), **dict(chosen.option))
        solver.export(chosen.out, name=name)
    print(f"Wrote the solver {name} to {chosen.out}; its README.md says how to build it.")
    return True


def bench(chosen: Namespace) -> bool:
    """Time this solver against CasADi's Fatrop and Ipopt."""
    if chosen.first_answer:
        return _bench_first_answers(chosen)
    import casadi

    from pyfatrop_mu._analysis import bench as steps
    from pyfatrop_mu._analysis import bench_mpc

    sources, limits = chosen.problems or BUILT_IN, {"rounds": chosen.rounds, "cap": chosen.cap}
    with _output_to_stderr(), steps.one_thread():
        classic = {
            source: steps.bench_problem(source, **limits, quick=chosen.quick)
            for source in sources
            if source not in MPC
        }
        mpc = {
            source: bench_mpc.bench_problem(source, **limits, quick=chosen.quick)
            for source in sources
            if source in MPC
        }
        dgemm = steps.dgemm_gflops()
    if chosen.json:
        facts = {"build": BUILD.name, "casadi": casadi.__version__, "dgemm_gflops": dgemm}
        print(json.dumps(facts | {"problems": classic | mpc}, indent=2, default=dataclasses.asdict))
    else:
        print(f"Build {BUILD.description}, CasADi {casadi.__version__}, one thread, best run.")
        for source, runs in classic.items():
            print(f"\n{steps.format_runs(source, runs, dgemm)}")
        if mpc:
            print(f"\n{bench_mpc.format_problems(mpc)}")
    ours = [runs[steps.OURS] for runs in classic.values()]
    ours += [runs[bench_mpc.OURS] for runs in mpc.values()]
    return all(isinstance(run, steps.Run) and run.success for run in ours)


def _bench_first_answers(chosen: Namespace) -> bool:
    from pyfatrop_mu._analysis.first_answer import SUITE, format_races, import_seconds, race

    sources = chosen.problems or [*SUITE, *CLASSIC]
    races = {source: race(source, rounds=chosen.rounds, cap=chosen.cap) for source in sources}
    print(
        json.dumps(races, indent=2, default=dataclasses.asdict)
        if chosen.json
        else format_races(races, import_seconds())
    )
    return all(race.ours is not None for race in races.values())


def study(chosen: Namespace) -> bool:
    """Time the recursion in each LU mode on random systems, as in the paper."""
    from pyfatrop_mu._analysis.study import RESIDUAL_LIMIT, run_study

    summary, is_accurate = run_study(chosen.systems, chosen.out, chosen.seed)
    print(f"{summary}\n\nWrote systems.csv, lu_share.png and relative_gain.png to {chosen.out}")
    if not is_accurate:
        print(f"error: a residual is above {RESIDUAL_LIMIT:g}; see systems.csv", file=sys.stderr)
    return is_accurate
