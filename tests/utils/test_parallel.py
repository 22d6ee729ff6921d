import multiprocessing
import os
import signal
import threading
import warnings
from collections import Counter
from concurrent.futures import CancelledError
from pathlib import Path

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from sklearn import config_context, get_config
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import agelogit
from agelogit import AgeGrid, AgeSpecificLogisticB, AgeSpecificLogisticDR, AgeSpline
from agelogit._utils import _parallel
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from agelogit.datasets import make_cohort
from benchmarks._runner import run_study

COHORT = make_cohort("1.2", 1500, random_state=0)
AGES = [24, 27, 30, 33, 36]
FOREST = CensoringForest(n_estimators=8)
KAPLAN_MEIER = GapTime(KaplanMeier())
MODELS = [
    AgeGrid(AgeSpecificLogisticDR(censoring_model=FOREST), AGES),
    AgeGrid(AgeSpecificLogisticB(censoring_model=KAPLAN_MEIER, variance="corrected"), AGES),
    AgeSpline(
        AgeSpecificLogisticB(censoring_model=FOREST, variance="bootstrap", n_bootstrap=6), AGES
    ),
]


def summary(model, n_jobs):
    return model.set_params(n_jobs=n_jobs).fit(COHORT.X, COHORT.y).summary()


@pytest.fixture(scope="module")
def client():
    import dask
    from distributed import Client, LocalCluster
    from distributed.utils import get_mp_context

    # On a slow machine the memory manager would drop a worker's copy of the shared data.
    config = {"distributed.scheduler.active-memory-manager.start": False}
    if "forkserver" in multiprocessing.get_all_start_methods():
        config["distributed.worker.multiprocessing-method"] = "forkserver"
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with dask.config.set(config):
        # Imported once, for both workers and for those that replace the killed ones.
        get_mp_context().set_forkserver_preload(["distributed", "numba", "agelogit._estimators"])
        with (
            LocalCluster(n_workers=2, processes=True, **settings) as cluster,
            Client(cluster) as client,
        ):
            yield client


@pytest.mark.heavy
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_results_are_identical_on_any_number_of_workers(backend, monkeypatch):
    for module in ("_utils._parallel", "censoring._forest._paper_forest"):
        monkeypatch.setattr(f"agelogit.{module}.ROWS_FOR_THREADS", 0)
    for model in MODELS:
        expected = summary(model, 1)
        with joblib.parallel_config(backend=backend):
            assert_frame_equal(summary(model, 2), expected, check_exact=True)


# Next to the test above, whose worker processes it can use again.
@pytest.mark.heavy
@pytest.mark.parametrize("settings", [{}, {"backend": "threading"}, {"require": "sharedmem"}])
def test_a_bootstrap_follows_the_callers_configuration(settings):
    by_name = make_pipeline(StandardScaler(), KaplanMeier(bins={"z2": 2}))
    model = AgeSpecificLogisticB(27, censoring_model=by_name, variance="bootstrap", n_bootstrap=4)
    with config_context(transform_output="pandas"):
        expected = summary(model, 1)
        with joblib.parallel_config(**settings):
            assert_frame_equal(summary(model, 2), expected, check_exact=True)


@pytest.mark.heavy
def test_results_are_identical_on_a_dask_cluster(client):
    def slope(seed):
        cohort = make_cohort("1.2", 500, random_state=seed)
        model = AgeSpecificLogisticB(30, censoring_model=cohort.censoring)
        return [{"slope": model.fit(cohort.X, cohort.y).coef_[0]}]

    expected = [summary(model, 1) for model in MODELS], run_study("s", slope, {}, 4, 1, cache=None)
    with joblib.parallel_config(backend="dask"):
        for model, table in zip(MODELS, expected[0], strict=True):
            assert_frame_equal(summary(model, -1), table, check_exact=True)
        assert_frame_equal(run_study("s", slope, {}, 4, -1, cache=None), expected[1])


@pytest.mark.heavy
def test_shared_data_do_not_travel_with_each_dask_task(client, tmp_path):
    class Cohort:
        def __setstate__(self, state):
            self.__dict__.update(state)
            with open(self.log, "a") as file:
                print(os.getpid(), file=file)

    def worker(shared, item):
        import time

        time.sleep(0.03)  # long enough that joblib sends many small batches
        return os.getpid()

    shared = Cohort()
    shared.log = str(tmp_path / "arrivals")
    with joblib.parallel_config(backend="dask"):
        used = _parallel.job_map(worker, shared, range(40), n_jobs=-1, prefer="threads")
    arrivals = Counter(map(int, Path(shared.log).read_text().split()))
    # On a busy machine Dask may copy them again between workers, but never with each of 40 tasks.
    assert {arrivals[pid] for pid in used} <= {1, 2}


@pytest.mark.heavy
@pytest.mark.parametrize("fatal_call", [1, 9])
def test_a_killed_dask_worker_changes_no_result(client, tmp_path, fatal_call):
    parent, calls, marker = os.getpid(), tmp_path / "calls", tmp_path / "killed"

    def survival(t, X, entry):
        if os.getpid() != parent and t.min() == t.max() == AGES[0]:
            with calls.open("a") as file:
                file.write(".")
            if calls.stat().st_size >= fatal_call and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return np.exp(-((np.maximum(t - entry - 5, 0) / 30) ** 6))

    known = agelogit.censoring.KnownCensoring(survival)
    model = AgeGrid(
        AgeSpecificLogisticB(censoring_model=known, variance="bootstrap", n_bootstrap=30), AGES
    )
    expected = summary(model, 1)
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        assert_frame_equal(summary(model, -1), expected, check_exact=True)
    assert marker.exists()


def test_an_interrupt_leaves_the_remaining_work_undone():
    started, release = [], threading.Event()

    def work(item):
        started.append(item)
        if item == 0:
            raise KeyboardInterrupt
        release.wait(0.05)

    with pytest.raises(KeyboardInterrupt):
        list(_parallel.thread_map(work, range(500), n_jobs=2))
    assert len(started) < 500


def test_blas_threads_come_back_after_overlapping_fits():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        before = threads()
        first, second = _parallel.one_blas_thread(), _parallel.one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_a_request_beyond_memory_is_refused_before_any_fit():
    never_fitted = KaplanMeier(strata=["absent"])
    grid = AgeGrid(AgeSpecificLogisticB(censoring_model=never_fitted), np.linspace(20, 40, 20_000))
    with pytest.raises(ValueError, match=r"20,000 ages.*GiB.*limit is 8 GiB.*fewer ages"):
        grid.fit(COHORT.X, COHORT.y)


def test_work_is_sent_again_when_a_cluster_loses_the_shared_data(monkeypatch):
    dispatch, calls = _parallel._dispatch, []

    def loses_all_but_one(job, items, n_jobs, prefer):
        calls.append(len(items))
        yield from dispatch(job, items[:1], n_jobs, prefer)
        if len(items) > 1:
            raise CancelledError

    monkeypatch.setattr(_parallel, "_dispatch", loses_all_but_one)
    assert _parallel.job_map(pow, 2, [1, 2, 3], n_jobs=None, prefer="threads") == [2, 4, 8]
    assert calls == [3, 2, 1]
    with pytest.raises(CancelledError):
        _parallel.job_map(pow, 2, [1, 2, 3, 4], n_jobs=None, prefer="threads")


def test_a_backend_that_cannot_stream_results_works_too():
    with joblib.parallel_config(backend="multiprocessing"):
        assert _parallel.job_map(pow, 2, [1, 2, 3], n_jobs=2, prefer="threads") == [2, 4, 8]


def test_threads_see_the_callers_configuration():
    with config_context(transform_output="pandas"):
        seen = _parallel.thread_map(lambda _: get_config()["transform_output"], range(4), 2)
        assert set(seen) == {"pandas"}


def test_threads_leave_the_warning_filters_as_they_were():
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        _parallel.job_map(pow, 2, range(50), n_jobs=2, prefer="threads")
        assert not warnings.filters
    assert not caught
