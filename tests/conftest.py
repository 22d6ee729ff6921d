"""Fixtures shared by the tests."""

import pytest

from agelogit.censoring import CensoringForest


@pytest.fixture
def small_default_forest(monkeypatch):
    """Two trees in place of 100, for tests that call `score` many times."""
    monkeypatch.setattr(CensoringForest.__init__, "__defaults__", (2,))
