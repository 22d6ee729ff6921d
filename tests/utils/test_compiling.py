"""Trouble with Numba's cache costs a compilation, and never the result."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import agelogit
from agelogit._utils import Kernel, _compiling

SCRIPT = """
import resource, signal, sys
from _compiling import Kernel

@Kernel
def twice(x):
    return 2 * x

if "full" in sys.argv:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
print(twice(21), twice(0.5))
"""


@pytest.fixture
def compiles(tmp_path):
    """Runs the script in a new interpreter, and counts its announcements."""
    (tmp_path / "script.py").write_text(SCRIPT)
    shutil.copy(_compiling.__file__, tmp_path)  # it stands alone, and the package is slow to import

    def compiles(*arguments, cache=tmp_path / "cache"):
        paths = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(cache))
        command = [sys.executable, "-B", tmp_path / "script.py", *arguments]
        done = subprocess.run(command, env=os.environ | paths, capture_output=True, text=True)
        assert done.stdout == "42 1.0\n", done.stderr
        return done.stderr.count("is compiling")

    return compiles


@pytest.mark.heavy
def test_a_kernel_runs_where_no_cache_can_be_written(compiles, tmp_path):
    # Files in the place of the cache folders stop even the superuser from making them.
    (tmp_path / "__pycache__").touch()
    assert compiles(cache=tmp_path / "script.py" / "cache") == 1
    assert not list(tmp_path.rglob("*.nb?"))


def test_all_compiled_code_has_these_safeguards():
    sources = Path(agelogit.__file__).parent.rglob("*.py")
    users = [one for one in sources if re.search(r"(from|import) numba", one.read_text("utf-8"))]
    assert users == [Path(_compiling.__file__)]


@pytest.mark.heavy
@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_and_a_damaged_cache_are_survived_and_announced(compiles, tmp_path):
    assert compiles("full") == 1
    assert compiles() == 1
    damaged = list((tmp_path / "cache").rglob("*.nb?"))
    assert damaged
    for path in damaged:
        path.write_bytes(path.read_bytes()[:40])
    assert compiles() == 1
    assert compiles() == 0


PART = """
from agelogit._utils import kernel_part
STEP = {step}

@kernel_part
def moved(x):
    return x {sign} STEP
"""
USER = """
from agelogit._utils import Kernel
from part import moved

@Kernel
def run(x):
    return moved(x)
"""


@pytest.mark.heavy
def test_a_changed_part_or_constant_in_another_file_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "user.py").write_text(USER)
    for sign, step, expected in [("+", 1, 11), ("-", 1, 9), ("-", 2, 8)]:
        (tmp_path / "part.py").write_text(PART.format(sign=sign, step=step))
        importlib.invalidate_caches()
        try:
            assert importlib.import_module("user").run(10) == expected
        finally:
            del sys.modules["user"], sys.modules["part"]


@Kernel
def add_then_fail(totals):
    totals[0] += 1
    raise ValueError("failed")


def test_a_kernel_that_raises_is_not_run_again():
    totals = np.zeros(1)
    for count in (1, 2):
        with pytest.raises(ValueError, match="failed"):
            add_then_fail(totals)
        assert totals[0] == count
