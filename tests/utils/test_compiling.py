"""Trouble with Numba's cache costs a compilation, and never the result."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import resource, signal, sys
from agelogit._utils import Kernel

@Kernel
def twice(x):
    return 2 * x

if "full" in sys.argv:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
print(twice(21), twice(0.5))
"""


@pytest.mark.heavy
@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_and_a_damaged_cache_are_survived_and_compiling_is_announced(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    paths = {
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }

    def compiles(*arguments):
        command = [sys.executable, "-B", tmp_path / "script.py", *arguments]
        done = subprocess.run(command, env=os.environ | paths, capture_output=True, text=True)
        assert done.stdout == "42 1.0\n", done.stderr
        return done.stderr.count("is compiling")

    assert compiles("full") == 1
    assert compiles() == 1
    damaged = list((tmp_path / "cache").rglob("*.nb?"))
    assert damaged
    for path in damaged:
        path.write_bytes(path.read_bytes()[:40])
    assert compiles() == 1
    assert compiles() == 0
