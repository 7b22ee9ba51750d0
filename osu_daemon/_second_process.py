"""Running one of this package's modules in a process of its own."""

import os
import subprocess
import sys
from typing import Any

_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


def start(module: str) -> subprocess.Popen[bytes]:
    """With pipes to and from it, one BLAS thread, and no part in Ctrl+C. Raises `OSError`."""
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.BELOW_NORMAL_PRIORITY_CLASS
        apart = {"creationflags": flags}
    else:
        apart: dict[str, Any] = {"process_group": 0}
    same_code = {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module],
        env=os.environ | same_code | dict.fromkeys(_BLAS_THREADS, "1"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        **apart,
    )
