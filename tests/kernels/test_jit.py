import os
import subprocess
import sys

PROGRAM = """
import numpy as np
from edge.kernels.windows import stats_features
out = np.empty((1, 4))
stats_features(np.full((4, 1), 3.0), np.empty((2, 4)), out, np.empty((1, 1)))
print(out[0, 0])
"""


def run(cache):
    environment = os.environ | {"CACHE_DIRECTORY": str(cache), "EDGE_KERNELS": "jit"}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert done.stdout == "3.0\n", done.stderr
    return done.stderr


def test_an_emptied_cache_is_rebuilt(tmp_path):
    assert run(tmp_path) == ""
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(b"")
    assert "discarding" in run(tmp_path)
    assert run(tmp_path) == ""


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot keep compiled code" in run(tmp_path / "file")


def test_numba_is_not_imported_until_a_kernel_runs():
    program = (
        "import sys, edge.runtime.daemon; print({'numba', 'scipy', 'sklearn', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
