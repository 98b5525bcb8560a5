"""The examples, and the Python blocks of the README and the docs, run as written."""

import inspect
import re
import sys
from pathlib import Path

import exported
import pytest

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.comparison import Comparison
from pyfatrop_mu._modelling.nlpsol import NlpSolver
from pyfatrop_mu._solver.sensitivity import Sensitivity

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "patches" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXPORT = ROOT / "docs" / "export.md"


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(script, folder, *arguments):
    return exported.run(sys.executable, script, *arguments, folder=folder)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != EXPORT], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page)))
    run("page.py", tmp_path)


def test_the_export_page_and_an_exports_readme(tmp_path):
    """The C blocks use what the first Python block has built."""
    script, folder = tmp_path / "page.py", tmp_path / "swing"
    script.write_text(blocks(EXPORT)[0])
    run(script, tmp_path)
    for text in (EXPORT, folder / "README.md"):
        (tmp_path / "main.c").write_text(*blocks(text, "c"))
        linked = [f"-I{folder}/include", folder / "build" / "libswing.a", "-lm"]
        exported.run("cc", "main.c", *linked, folder=tmp_path)
        exported.run(tmp_path / "a.out")
    script.write_text("\n".join(blocks(EXPORT)))
    assert run(script, tmp_path).count("passed: ") == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize(
    ("name", "expected", "files"),
    [
        ("first_problem", "success", 0),
        ("free_final_time", "success", 0),
        ("pendulum", "objective 0.0600330", 1),
        ("gait", "success", 2),
    ],
)
def test_examples(name, expected, files, tmp_path):
    assert expected in run(ROOT / "examples" / f"{name}.py", tmp_path, *["out"] * (files > 0))
    assert len(list(tmp_path.glob("out/*"))) == files


def test_the_tuning_example_lowers_the_cost(tmp_path):
    printed = run(ROOT / "examples" / "tune_mpc.py", tmp_path)
    before, after = map(float, re.findall(r"[\d.]+", printed)[:2])
    assert after < before / 4 and (tmp_path / "tune_mpc.png").exists()


def test_the_mpc_example_saves_a_third_of_the_iterations(tmp_path):
    warm, primal = map(int, re.findall(r"\d+", run(ROOT / "examples" / "mpc.py", tmp_path))[:2])
    assert warm <= primal / 1.5 and (tmp_path / "mpc.png").exists()


def public_callables():
    """With the constructor or the method that takes the arguments."""
    named = [getattr(module, name) for module in (pf, problems) for name in module.__all__]
    yield from (thing for thing in named if thing is not pf.Result)  # which users do not make
    for kind in (*filter(inspect.isclass, named), NlpSolver, Sensitivity, Comparison):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if name == "__call__" or not name.startswith("_"):
                yield method


def test_every_public_argument_is_documented():
    for thing in public_callables():
        listed = re.findall(r"^    (\S.*?): ", inspect.getdoc(thing) or "", re.MULTILINE)
        documented = {name.lstrip("*") for names in listed for name in names.split(", ")}
        arguments = inspect.signature(thing).parameters.keys() - {"self"}
        assert arguments == documented - {"RuntimeError"}, thing.__qualname__
