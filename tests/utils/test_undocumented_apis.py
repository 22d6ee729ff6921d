"""The undocumented parts of joblib and Numba that we use. Run these before raising a bound."""

import pytest
from joblib import parallel_config

from agelogit._utils import ROWS_FOR_THREADS, Kernel, _compiling, workers_for_ages


def test_joblibs_get_active_backend_says_whether_it_uses_threads():
    assert workers_for_ages(2, ROWS_FOR_THREADS - 1) == 1
    with parallel_config("loky"):
        assert workers_for_ages(2, ROWS_FOR_THREADS - 1) == 2


@pytest.mark.heavy
def test_numba_core_event_announces_a_compilation(capsys):
    namespace = {}
    exec("def halved(x): return x / 2", namespace)  # without a file, it is never cached
    _compiling._announcer.cache_clear()
    assert Kernel(namespace["halved"])(3.0) == 1.5
    assert "is compiling" in capsys.readouterr().err
