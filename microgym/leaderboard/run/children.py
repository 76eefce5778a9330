"""Start another Python process on one of microgym's modules."""

import os
import subprocess
import sys
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def start_module(*words: str, **keywords: Any) -> subprocess.Popen[bytes]:
    """Like `python -m`, with this process's paths. `keywords` are for `Popen`."""
    # Not multiprocessing: that would run a user's script again, and Dask's workers forbid it.
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    variables = _ONE_THREAD | dict(os.environ, PYTHONPATH=paths)
    return subprocess.Popen([sys.executable, "-P", "-m", *words], env=variables, **keywords)
