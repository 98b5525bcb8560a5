"""Runs other programs, and installs what they need into build/, where it stays for the next run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run(*command, folder=ROOT, **variables):
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def _once(name, install):
    folder = ROOT / "build" / "packages" / name.replace("=", "-").replace(">", "")
    if not (folder / "complete").exists():
        shutil.rmtree(folder, ignore_errors=True)
        install(folder)
        (folder / "complete").touch()
    return folder


def installed(*requirements, options=("--no-deps",)):
    """A folder for PYTHONPATH."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", *options]
    return str(_once("+".join(requirements), lambda to: run(*pip, "--target", to, *requirements)))


def conda_environment(*packages, platform="linux-64"):
    if not shutil.which("micromamba"):
        pytest.fail("--all needs micromamba in PATH")
    create = ["micromamba", "create", "-y", "-q", "--override-channels", "-c", "conda-forge"]
    return _once(
        "+".join((platform, *packages)),
        lambda folder: run(*create, "--platform", platform, "-p", folder, *packages),
    )
