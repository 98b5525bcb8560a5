"""The cache of compiled models."""

import os
import shlex
import signal
import warnings

import pytest
from batch_models import bits, output_of, start_python, swing, wait_until

import pyfatrop_mu as pm
from pyfatrop_mu._symbolic.compiler import CACHE_VARIABLE, find_compiler

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")

SOLVE = """if True:
    import warnings, batch_models, pyfatrop_mu as pm
    warnings.simplefilter("error", RuntimeWarning)
    solver = pm.Solver(batch_models.swing())
    assert any(kernel.compiled for kernel in solver._engine.nlp.kernels)
    print(batch_models.bits(solver.solve()))
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def interpreted():
    return bits(pm.Solver(swing(), compile=False).solve())


def wrapped_compiler(script):
    """A value for CC that runs this shell script, in which "$@" compiles."""
    return shlex.join(["sh", "-c", script, "sh", *find_compiler()])


def is_compiled(solver):
    return any(kernel.compiled for kernel in solver._engine.nlp.kernels)


def test_one_compile_serves_every_build_and_horizon(cache, tmp_path, monkeypatch):
    calls = tmp_path / "calls"
    monkeypatch.setenv("CC", wrapped_compiler(f'echo >> {shlex.quote(str(calls))}; "$@"'))
    for steps in (10, 10, 3, 57):
        assert is_compiled(pm.Solver(swing(steps)))
    assert calls.read_text() == "\n"
    assert len(os.listdir(cache)) == 1


def test_compiled_and_interpreted_agree_bit_for_bit(interpreted):
    solver = pm.Solver(swing())
    assert is_compiled(solver) and bits(solver.solve()) == interpreted


def test_without_a_compiler_the_solve_is_the_same(cache, monkeypatch, interpreted):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(cache))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver = pm.Solver(swing())
    assert not is_compiled(solver) and bits(solver.solve()) == interpreted


def test_a_failing_compiler_is_quoted(cache, monkeypatch, interpreted):
    monkeypatch.setenv("CC", wrapped_compiler("echo out of luck >&2; exit 1"))
    with pytest.warns(RuntimeWarning, match="out of luck"):
        assert bits(pm.Solver(swing()).solve()) == interpreted
    assert os.listdir(cache) == []


def test_concurrent_processes(cache, tmp_path, interpreted):
    (arrived := tmp_path / "arrived").mkdir()
    # No compiler starts until all three processes have missed the cache.
    meet = 'touch "$ARRIVED/$$"; until [ $(ls "$ARRIVED" | wc -l) = 3 ]; do sleep 0.05; done; "$@"'
    compiler = wrapped_compiler(meet)
    processes = [start_python(SOLVE, CC=compiler, ARRIVED=str(arrived)) for _ in range(3)]
    assert list(map(output_of, processes)) == [f"{interpreted}\n"] * 3
    assert len(os.listdir(cache)) == 1


def test_a_killed_compile(cache, interpreted):
    stall = 'until [ "$1" = -o ]; do shift; done; echo half > "$2"; sleep 120'
    process = start_python(SOLVE, CC=wrapped_compiler(stall))
    try:
        wait_until(lambda: list(cache.glob("draft-*/*")))
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    [draft] = cache.iterdir()
    os.utime(draft, (0, 0))  # long abandoned
    solver = pm.Solver(swing())
    assert is_compiled(solver) and bits(solver.solve()) == interpreted
    assert [path.suffix for path in cache.iterdir()] == [".so"]


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_library_is_compiled_again(cache, tmp_path, monkeypatch, interpreted, share):
    pm.Solver(swing())
    [library] = cache.iterdir()
    content = library.read_bytes()
    # A copy, because this process has the first one mapped.
    (other := tmp_path / "other").mkdir()
    (other / library.name).write_bytes(content[: int(share * len(content))])
    monkeypatch.setenv(CACHE_VARIABLE, str(other))
    solver = pm.Solver(swing())
    assert is_compiled(solver) and bits(solver.solve()) == interpreted
    assert (other / library.name).stat().st_size == len(content)


def test_an_unwritable_folder(cache, monkeypatch, interpreted):
    cache.touch()  # permissions would not stop root, but a file in the way does
    monkeypatch.setenv(CACHE_VARIABLE, str(cache / "below"))
    with pytest.warns(RuntimeWarning, match=f"will be interpreted.*{CACHE_VARIABLE}"):
        assert bits(pm.Solver(swing()).solve()) == interpreted


def test_a_folder_name_with_spaces_and_quotes(tmp_path, monkeypatch, interpreted):
    folder = tmp_path / """it's a "cache" $HOME; [é] *"""
    monkeypatch.setenv(CACHE_VARIABLE, str(folder))
    solver = pm.Solver(swing())
    assert is_compiled(solver) and bits(solver.solve()) == interpreted
    assert len(os.listdir(folder)) == 1
