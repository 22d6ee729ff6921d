import pytest

from agelogit.report import _figures


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small report's time."""
    monkeypatch.setattr(
        _figures, "_picture", lambda description, *_: _figures.Picture("", description)
    )
