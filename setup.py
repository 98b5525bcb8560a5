"""Adds the native build to setuptools. Everything else is in pyproject.toml."""

from __future__ import annotations

import sys
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

ROOT = Path(__file__).resolve().parent


class BuildWithNative(build_py):
    def run(self) -> None:
        super().run()
        sys.path.insert(0, str(ROOT / "build_scripts"))
        import build_native

        package = (ROOT if self.editable_mode else Path(self.build_lib)) / "pyfatrop_mu"
        try:
            build_native.build(package.resolve() / "_lib", everything=not self.editable_mode)
        except build_native.BuildError as error:
            sys.exit(f"error: {error}")


class NativeDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class AnyPythonWheel(bdist_wheel):
    """ctypes ties the wheel to a platform, but to no Python version."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    distclass=NativeDistribution,
    cmdclass={"build_py": BuildWithNative, "bdist_wheel": AnyPythonWheel},
)
