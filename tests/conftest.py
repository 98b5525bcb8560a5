import ctypes
import os
import tempfile

import pytest

# Before NumPy loads: the tests share two cores, and must not touch the user's compile cache.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_cache = tempfile.TemporaryDirectory(prefix="pyfatrop-mu-cache-")
os.environ["PYFATROP_MU_CACHE"] = _cache.name

if "libasan" in os.environ.get("LD_PRELOAD", ""):
    import casadi

    # CasADi would load these with RTLD_DEEPBIND, at which ASan ends the process.
    for _plugin in (
        "integrator_cvodes",
        "integrator_idas",
        "integrator_rk",
        "linsol_qr",
        "interpolant_linear",
        "interpolant_bspline",
        "rootfinder_newton",
        "linsol_lsqr",
        "linsol_ldl",
    ):
        _path = os.path.join(os.path.dirname(casadi.__file__), f"libcasadi_{_plugin}.so")
        getattr(ctypes.CDLL(_path), f"casadi_load_{_plugin}")()


@pytest.fixture(scope="session")
def workshop(tmp_path_factory):
    from exported import Workshop  # which loads NumPy

    return Workshop(tmp_path_factory.mktemp("exports"))


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the tests marked thorough too")


def pytest_collection_modifyitems(config, items):
    for item in () if config.getoption("--all") else items:
        if item.get_closest_marker("thorough"):
            item.add_marker(pytest.mark.skip(reason="it runs with --all"))
