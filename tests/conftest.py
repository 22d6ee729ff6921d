"""Fixtures shared by the tests."""

import signal
import warnings

import pytest

from agelogit.censoring import CensoringForest


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell's background job inherits a SIGINT that is ignored, and would pass that on."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def small_default_forest(monkeypatch):
    """Two trees in place of 100, for tests that call `score` many times."""
    monkeypatch.setattr(CensoringForest.__init__, "__defaults__", (2,))


@pytest.fixture
def lenient():
    """Ignores our warnings, in a module that turns warnings into errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
