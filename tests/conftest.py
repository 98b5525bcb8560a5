import os
import tempfile

# Before NumPy loads: the tests share two cores, and must not touch the user's compile cache.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_cache = tempfile.TemporaryDirectory(prefix="pyfatrop-mu-cache-")
os.environ["PYFATROP_MU_CACHE"] = _cache.name
