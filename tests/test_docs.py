"""The examples, and the Python blocks of the README and the docs, run as written."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(script, folder, *arguments):
    done = subprocess.run(
        [sys.executable, script, *arguments], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(python_blocks(page)))
    run("page.py", tmp_path)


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
