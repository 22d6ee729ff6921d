"""What only a process of its own shows: the start-up, signals, and the standard streams."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell and signals")

# In place of `predict`, and of the libraries that it loads.
STAND_IN = """
import os, resource, signal, sys
from importlib.machinery import ModuleSpec
from agelogit._cli import main

class Finder:
    def find_spec(self, name, *_):
        assert name.partition(".")[0] not in ("numpy", "pandas", "sklearn", "scipy"), name
        return ModuleSpec(name, self) if name == "agelogit._cli._predict" else None
    def create_module(self, spec):
        pass
    def exec_module(self, module):
        exec(os.environ["ON_IMPORT"])
        module.predict = lambda flags: exec(os.environ["ON_RUN"])

sys.meta_path.insert(0, Finder())
main()
"""
GARBLED_INTERRUPT = """
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    raise ImportError("initialization failed") from None
"""


@pytest.fixture
def run(tmp_path):
    def run(arguments="predict a b", on_import="", on_run="", unbuffered=""):
        settings = {"ON_IMPORT": on_import, "ON_RUN": on_run, "PYTHONUNBUFFERED": unbuffered}
        code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + STAND_IN
        return subprocess.run(
            ["sh", "-c", f'exec "$0" -c "$1" {arguments}', sys.executable, code],
            cwd=tmp_path,
            env=os.environ | settings | {"PYTHONPATH": str(Path(__file__).parents[2])},
            capture_output=True,
            text=True,
            check=False,
        )

    return run


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("fit --help", 0, "--formula"),
        ("--version", 0, "agelogit 0."),
        ("fit a.csv --formla x", 2, "the nearest is --formula"),
    ],
)
def test_help_and_mistakes_in_flags_load_no_library(run, arguments, status, words):
    result = run(arguments)
    assert result.returncode == status
    assert words in result.stdout + result.stderr


@pytest.mark.parametrize("when", ["on_import", "on_run"])
def test_an_interruption_is_one_line_whatever_a_library_makes_of_it(run, when):
    result = run(**{when: GARBLED_INTERRUPT})
    assert result.returncode == 130
    assert result.stderr == "agelogit: interrupted. No file was left half written.\n"


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("write", ["sys.stdout.buffer.write(b'x' * 10**5)", "print('x' * 2000)"])
def test_a_short_write_is_an_error(run, tmp_path, unbuffered, write):
    limited = f"resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); {write}"
    result = run("predict a b > out", on_run=limited, unbuffered=unbuffered)
    assert (tmp_path / "out").stat().st_size == 1000
    assert result.returncode == 2
    assert result.stderr.startswith("agelogit: error: Cannot write to standard output (File too")
    assert result.stderr.count("\n") == 1


@pytest.mark.parametrize("arguments", ["--help", "--version", "predict a b"])
def test_a_closed_standard_output_is_one_line(run, arguments):
    result = run(f"{arguments} >&-", on_run="sys.stdout.buffer.write(b'x')")
    assert result.returncode == 2
    assert result.stderr.startswith("agelogit: error: Cannot write to standard output (it is clo")
    assert result.stderr.count("\n") == 1


def test_a_closed_stream_harms_no_other_output(run):
    assert run("predict a b >&-", on_run="sys.stdout.flush()").returncode == 0
    result = run("predict a b 2>&-", on_run="print('risks'); print('a note', file=sys.stderr)")
    assert (result.returncode, result.stdout) == (0, "risks\n")


def test_a_reader_that_leaves_is_no_mistake(run):
    result = run(on_run="ends = os.pipe(); os.dup2(ends[1], 1); os.close(ends[0]); print('x')")
    assert (result.returncode, result.stderr) == (141, "")
