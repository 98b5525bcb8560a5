"""The cache of compiled models."""

import os
import shlex
import signal
import stat
import warnings

import pytest
from batch_models import bits, output_of, start_python, swing, wait_until

import pyfatrop_mu as pm
from pyfatrop_mu._codegen import compiler
from pyfatrop_mu._codegen.cache import CACHE_VARIABLE
from pyfatrop_mu._codegen.compiler import find_compiler

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
ANOTHER_USER = 54321
DRAFT = f"pyfatrop_mu-{'0' * 64}-{{}}.draft"

SOLVE = """if True:
    import warnings, batch_models, pyfatrop_mu as pm
    warnings.simplefilter("error", RuntimeWarning)
    solver = pm.Solver(batch_models.swing(), compile=True, riccati="fatrop")
    assert solver._engine.nlp.evaluation.compiled > 0
    print(batch_models.bits(solver.solve()))
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def interpreted():
    return bits(pm.Solver(swing(), compile=False, riccati="fatrop").solve())


def wrapped_compiler(script):
    """A value for CC that runs this shell script, in which "$@" compiles."""
    return shlex.join(["sh", "-c", script, "sh", *find_compiler()])


def compiled_swing(*steps):
    """Fatrop's loop has no stage kernels, so it makes one library."""
    return pm.Solver(swing(*steps), compile=True, riccati="fatrop")


def is_compiled(solver):
    return solver._engine.nlp.evaluation.compiled > 0


def test_one_compile_serves_every_build_and_horizon(cache, tmp_path, monkeypatch):
    calls = tmp_path / "calls"
    monkeypatch.setenv("CC", wrapped_compiler(f'echo >> {shlex.quote(str(calls))}; "$@"'))
    for steps in (10, 10, 3, 57):
        assert is_compiled(compiled_swing(steps))
    assert calls.read_text() == "\n"
    assert len(os.listdir(cache)) == 1


def test_the_recursion_adds_one_library_for_every_horizon_and_keeps_its_bits(cache):
    for steps in (10, 57):
        compiled, plain = (pm.Solver(swing(steps), compile=own).solve() for own in (True, None))
        assert bits(compiled) == bits(plain)
    assert len(os.listdir(cache)) == 2


def test_compiled_and_interpreted_agree_bit_for_bit(interpreted):
    solver = compiled_swing()
    assert is_compiled(solver) and bits(solver.solve()) == interpreted


def test_without_a_compiler_the_solve_is_the_same(cache, monkeypatch, interpreted):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(cache))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver = compiled_swing()
    assert not is_compiled(solver) and bits(solver.solve()) == interpreted


def test_a_failing_compiler_is_quoted(cache, monkeypatch, interpreted):
    monkeypatch.setenv("CC", wrapped_compiler("echo out of luck >&2; exit 1"))
    with pytest.warns(RuntimeWarning, match="out of luck"):
        assert bits(compiled_swing().solve()) == interpreted
    assert os.listdir(cache) == []


def test_concurrent_processes(cache, tmp_path, interpreted):
    (arrived := tmp_path / "arrived").mkdir()
    # No compiler starts until all three processes have missed the cache.
    meet = 'touch "$ARRIVED/$$"; until [ $(ls "$ARRIVED" | wc -l) = 3 ]; do sleep 0.05; done; "$@"'
    command = wrapped_compiler(meet)
    processes = [start_python(SOLVE, CC=command, ARRIVED=str(arrived)) for _ in range(3)]
    assert list(map(output_of, processes)) == [f"{interpreted}\n"] * 3
    assert len(os.listdir(cache)) == 1


def test_a_killed_compile(cache, interpreted):
    stall = 'until [ "$1" = -o ]; do shift; done; echo half > "$2"; sleep 120'
    process = start_python(SOLVE, CC=wrapped_compiler(stall))
    try:
        wait_until(lambda: list(cache.glob("*.draft/*")))
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    [draft] = cache.iterdir()
    os.utime(draft, (0, 0))  # long abandoned
    solver = compiled_swing()
    assert is_compiled(solver) and bits(solver.solve()) == interpreted
    assert [path.suffix for path in cache.iterdir()] == [".so"]


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_library_is_compiled_again(cache, tmp_path, monkeypatch, interpreted, share):
    compiled_swing()
    [library] = cache.iterdir()
    content = library.read_bytes()
    # A copy, because this process has the first one mapped.
    (other := tmp_path / "other").mkdir(0o700)
    (other / library.name).write_bytes(content[: int(share * len(content))])
    (other / library.name).chmod(0o600)
    monkeypatch.setenv(CACHE_VARIABLE, str(other))
    solver = compiled_swing()
    assert is_compiled(solver) and bits(solver.solve()) == interpreted
    assert (other / library.name).stat().st_size == len(content)


def test_an_unwritable_folder(cache, monkeypatch, interpreted):
    cache.touch()  # permissions would not stop root, but a file in the way does
    monkeypatch.setenv(CACHE_VARIABLE, str(cache / "below"))
    with pytest.warns(RuntimeWarning, match=f"will run without.*{CACHE_VARIABLE}"):
        assert bits(compiled_swing().solve()) == interpreted


def test_a_folder_name_with_spaces_and_quotes(tmp_path, monkeypatch, interpreted):
    folder = tmp_path / """it's a "cache" $HOME; [é] *"""
    monkeypatch.setenv(CACHE_VARIABLE, str(folder))
    solver = compiled_swing()
    assert is_compiled(solver) and bits(solver.solve()) == interpreted
    assert len(os.listdir(folder)) == 1


def test_each_compiler_command_has_its_own_library(cache, tmp_path, monkeypatch):
    plain = shlex.join(find_compiler())
    for command in (plain, f"{plain} -g", plain):
        monkeypatch.setenv("CC", command)
        assert is_compiled(compiled_swing())
    assert len(os.listdir(cache)) == 2

    monkeypatch.setenv("CC", "own-cc")
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "own-cc").write_text(f'#!/bin/sh\nexec {plain} "$@"\n')
        (tmp_path / name / "own-cc").chmod(0o700)
        monkeypatch.setenv("PATH", str(tmp_path / name), prepend=os.pathsep)
        assert is_compiled(compiled_swing())
    assert len(os.listdir(cache)) == 4


def old_folder(path, *files):
    path.mkdir(0o700)
    for name in files:
        (path / name).write_text("precious")
    os.utime(path, (0, 0))
    return path


def test_only_our_own_abandoned_drafts_are_deleted(cache, tmp_path):
    cache.mkdir(0o700)
    outside = old_folder(tmp_path / "outside", "kernels.so")
    old_folder(cache / "draft-thesis", "chapter.tex")
    old_folder(cache / "draft-abcd1234", "kernels.so")
    old_folder(cache / "draft-empty")
    old_folder(cache / DRAFT.format("added_to"), "kernels.so", "notes.txt")
    os.utime(old_folder(cache / DRAFT.format("in_use"), "kernels.so"))
    (cache / DRAFT.format("file")).write_text("precious")
    (cache / DRAFT.format("link")).symlink_to(outside)
    (old_folder(cache / DRAFT.format("holds_link")) / "kernels.so").symlink_to(outside)
    for name in ("file", "link", "holds_link"):
        os.utime(cache / DRAFT.format(name), (0, 0), follow_symlinks=False)
    kept = set(tmp_path.rglob("*"))
    old_folder(cache / DRAFT.format("killed"), "kernels.so")
    old_folder(cache / DRAFT.format("killed_early"))

    assert is_compiled(compiled_swing())
    [library] = cache.glob("*.so")
    assert set(tmp_path.rglob("*")) == kept | {library}


@needs_root
def test_the_draft_of_another_user_is_kept(cache):
    cache.mkdir(0o700)
    draft = old_folder(cache / DRAFT.format("theirs"), "kernels.so")
    os.chown(draft, ANOTHER_USER, -1)
    assert is_compiled(compiled_swing()) and (draft / "kernels.so").exists()


@pytest.fixture
def library(tmp_path, monkeypatch):
    """A filled cache, reached as links/link/cache, which is above/cache."""
    for name in ("above", "links"):
        (tmp_path / name).mkdir(0o700)
    (tmp_path / "links" / "link").symlink_to("../above")
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "links" / "link" / "cache"))
    assert is_compiled(compiled_swing())
    [library] = (tmp_path / "above" / "cache").iterdir()
    return library


@pytest.fixture
def assert_refused(library, interpreted):
    def check(message):
        before = library.lstat()
        with pytest.warns(RuntimeWarning, match=f"run without it: .*{message}.*{CACHE_VARIABLE}"):
            solver = compiled_swing()
        assert not is_compiled(solver) and bits(solver.solve()) == interpreted
        assert library.lstat().st_ino == before.st_ino

    return check


@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("folder", ["above/cache", "above", "links"])
def test_a_folder_that_others_can_write_is_refused(tmp_path, assert_refused, folder, mode):
    (tmp_path / folder).chmod(mode)
    assert_refused(f"chmod go-w .*/{folder}`")
    (tmp_path / folder).chmod(mode & ~0o022)
    assert is_compiled(compiled_swing())


def test_a_sticky_folder_may_hold_the_cache_but_not_be_it(library, assert_refused):
    library.parents[1].chmod(0o1777)
    assert is_compiled(compiled_swing())
    library.parent.chmod(0o1777)
    assert_refused("other users can write to")


@pytest.mark.parametrize("mode", [0o775, 0o757])
def test_a_library_that_others_can_write_is_refused(library, assert_refused, mode):
    library.chmod(mode)
    assert_refused(f"could have written .*{library.name}; delete it")


@needs_root
@pytest.mark.parametrize("pattern", ["above/cache/*", "above/cache", "above", "links", "links/*"])
def test_what_another_user_owns_is_refused(tmp_path, assert_refused, pattern):
    [path] = tmp_path.glob(pattern)
    os.lchown(path, ANOTHER_USER, -1)
    assert_refused("another user")


@pytest.mark.parametrize("kind", ["link", "pipe"])
def test_a_library_must_be_a_plain_file(tmp_path, library, assert_refused, kind):
    moved = library.rename(tmp_path / "moved.so")
    library.symlink_to(moved) if kind == "link" else os.mkfifo(library)
    assert_refused("not a plain file")


def test_the_library_that_was_checked_is_the_one_loaded(tmp_path, library, monkeypatch):
    link, load, loaded = tmp_path / "links" / "link", compiler.load_functions, []

    def swap_and_load(path, names):
        link.unlink()
        link.symlink_to(tmp_path / "elsewhere")
        loaded.append(path.resolve())
        return load(path, names)

    monkeypatch.setattr(compiler, "load_functions", swap_and_load)
    assert is_compiled(compiled_swing()) and loaded == [library.resolve()]


def test_a_loop_of_links(cache, interpreted):
    cache.symlink_to(cache)
    with pytest.warns(RuntimeWarning, match="will run without.*symbolic links"):
        assert bits(compiled_swing().solve()) == interpreted


@pytest.mark.parametrize("umask", [0o002, 0o000])
def test_a_generous_umask_gives_a_cache_that_is_used(cache, monkeypatch, umask):
    monkeypatch.setenv(CACHE_VARIABLE, str(cache / "two" / "deep"))
    before = os.umask(umask)
    try:
        assert [is_compiled(compiled_swing()) for _ in range(2)] == [True, True]
    finally:
        os.umask(before)
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (cache, *cache.rglob("*"))]
    assert [mode & 0o022 for mode in modes] == [0] * 4
