"""Fixtures shared by the tests."""

import gc
import os
import signal
import warnings

import pytest

# pytest's workers fill the cores, so threads of BLAS and OpenMP would only wait for each other.
# Those libraries read this as they load, so nothing above may import NumPy.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# By default, over a twentieth of the time goes on searching the imported libraries for garbage.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell's background job inherits a SIGINT that is ignored, and would pass that on."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True, scope="session")
def quiet_compiling():
    """Otherwise the notice would turn up in the output of whichever test is first to compile."""
    from agelogit._utils._compiling import _announcer

    _announcer().has_spoken = True


@pytest.fixture
def small_default_forest(monkeypatch):
    """Two trees in place of 100, for tests that call `score` many times."""
    monkeypatch.setattr("agelogit.censoring.CensoringForest.__init__.__defaults__", (2,))


@pytest.fixture
def lenient():
    """Ignores our warnings, in a module that turns warnings into errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
