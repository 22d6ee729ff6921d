import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpline,
    load_model,
    save_model,
)
from agelogit._saving import _files
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort

SAVED = Path(__file__).parent / "saved"
COHORT = make_cohort("1.2", 400, random_state=0)
AGES = [24, 27, 30, 33, 36]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def estimator(approach=AgeSpecificLogisticB, **arguments):
    return approach(30, censoring_model=KaplanMeier(), **arguments)


def round_trip(model, folder):
    save_model(model, folder / "model.json")
    return load_model(folder / "model.json")


def assert_same(loaded, model, X):
    assert type(loaded) is type(model)
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    np.testing.assert_array_equal(loaded.coef_, model.coef_)
    assert_frame_equal(loaded.predict_interval(X), model.predict_interval(X), rtol=1e-12)
    assert_frame_equal(loaded.summary(), model.summary(), check_exact=True)
    assert loaded.diagnostics().equals(model.diagnostics())
    assert_frame_equal(*(one.findings().drop(columns="message") for one in (loaded, model)))


@pytest.fixture
def document(tmp_path):
    save_model(AgeSpline(estimator(), AGES).fit(COHORT.X, COHORT.y), tmp_path / "model.json")
    return json.loads((tmp_path / "model.json").read_text())


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    approach=st.sampled_from([AgeSpecificLogisticA, AgeSpecificLogisticB, AgeSpecificLogisticDR]),
    across=st.sampled_from([None, AgeGrid, AgeSpline]),
    names=st.none()
    | st.lists(st.text() | st.just("intercept"), min_size=2, max_size=2, unique=True),
    covariates=st.sampled_from([None, [], [1], np.array([1, 0])]),
    scale=st.sampled_from([1e-6, 1.0, 1e9]),
)
def test_any_model_comes_back_whole(tmp_path_factory, approach, across, names, covariates, scale):
    X = COHORT.X.to_numpy() * [scale, 1]
    X = X if names is None else pd.DataFrame(X, columns=names)
    model = estimator(approach, covariates=covariates, random_state=np.random.RandomState(0))
    model = (model if across is None else across(model, AGES, monotone=True)).fit(X, COHORT.y)
    assert_same(round_trip(model, tmp_path_factory.mktemp("saved")), model, X)


def test_inference_across_ages_survives(tmp_path):
    model = AgeSpline(estimator(), AGES, df=3, constant=["z2"]).fit(COHORT.X, COHORT.y)
    loaded = round_trip(round_trip(model, tmp_path), tmp_path)
    for table in (
        lambda fit: fit.summary(ages=[25.5, 31], simultaneous=True),
        lambda fit: fit.test_effects(),
        lambda fit: fit.smooth(1.0),
        lambda fit: fit.estimators_[2].summary(),
    ):
        assert_frame_equal(table(loaded), table(model))


def test_failed_ages_and_separated_terms_stay_nan(tmp_path):
    X = COHORT.X.assign(rare=(COHORT.y["time"] > 37) & (np.arange(400) < 60))
    model = AgeGrid(estimator(), [0.01, 30]).fit(X, COHORT.y)
    loaded = round_trip(model, tmp_path)
    assert loaded.summary()["se"].isna().tolist() == [True] * 4 + [False] * 3 + [True]
    assert_same(loaded, model, X)


def test_the_file_does_not_grow_with_the_cohort(tmp_path):
    cohort = make_cohort("1.2", 20_000, random_state=0)
    save_model(estimator().fit(cohort.X, cohort.y), tmp_path / "model.json")
    save_model(estimator().fit(COHORT.X, COHORT.y), tmp_path / "small.json")
    size, small = ((tmp_path / name).stat().st_size for name in ("model.json", "small.json"))
    assert size < small + 50 < 2000  # counts have more digits


def test_a_loaded_model_checks_columns_and_does_not_refit_with_another_censoring_model(tmp_path):
    loaded = round_trip(estimator().fit(COHORT.X, COHORT.y), tmp_path)
    with pytest.raises(ValueError, match="feature names"):
        pickle.loads(pickle.dumps(loaded)).predict(COHORT.X[["z2", "z1"]])
    with pytest.raises(TypeError, match="ModelNotSaved"):
        clone(loaded).fit(COHORT.X, COHORT.y)


@pytest.mark.parametrize("name", ["single", "grid", "spline"])
def test_version_1_files_still_open(name):
    path = SAVED / f"version_1_{name}.json"
    stored, model = json.loads(path.read_text()), load_model(path)
    coef = np.array(stored["coef"], dtype=float)
    risk = model.predict(pd.DataFrame({"z1": [0.5], "z2": [1.0]}))
    np.testing.assert_allclose(risk.ravel(), expit(coef @ [1, 0.5, 1]))
    se = np.sqrt([row[-1] for row in stored["covariance"]])
    np.testing.assert_allclose(model.summary()["se"], np.where(np.isnan(coef.ravel()), np.nan, se))
    assert stored["version"] == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_resaved_on_windows_loads(tmp_path, encoding):
    text = (SAVED / "version_1_grid.json").read_text()
    (tmp_path / "resaved.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_same(
        load_model(tmp_path / "resaved.json"), load_model(SAVED / "version_1_grid.json"), COHORT.X
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "cut short"),
        ((SAVED / "version_1_grid.json").read_bytes()[:500], "cut short"),
        (pickle.dumps({"a": 1}), "not JSON"),
        (b"[" * 1_000_000, "nested"),
        (b"[1, 2]", '"format"'),
        (b'{"format": "agelogit-model", "version": "1"}', '"version"'),
        (b'{"format": "agelogit-model", "version": 4}', "newer.*Upgrade"),
        (b'{"format": "agelogit-model", "version": 1}', "lacks 'estimator'"),
        (b'{"coef": 1, "coef": 2}', "'coef' stands twice"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    (tmp_path / "broken.json").write_bytes(content)
    with pytest.raises(ValueError, match=f"broken.json.*{message}"):
        load_model(tmp_path / "broken.json")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (["extra"], 1, "unknown field 'extra'"),
        (["estimator", "class"], "os.system", "class of"),
        (["estimator", "penalty"], -1, "penalty"),
        (["estimator", "covariates"], {"a": 1}, "covariates"),
        (["across_ages"], None, "several"),
        (["across_ages", "df"], 9, "df=9"),
        (["across_ages", "monotone"], "no", "monotone"),
        (["degrees_of_freedom"], 0, "degrees_of_freedom"),
        (["n_features"], "2", "n_features"),
        (["feature_names"], ["z1"], "feature_names"),
        (["columns"], [0, 2], "columns"),
        (["terms", 1], "z2", "terms"),
        (["ages", 0], 27, "repeats"),
        (["coef", 0], [1, 2], "coef.*wrong shape"),
        (["coef", 0, 0], "1.5", "coef"),
        (["coef", 0, 0], None, "null"),
        (["coef", 0, 0], float("nan"), "not finite"),
        (["coef", 0, 0], 10**400, "not finite"),
        (["covariance", 0], [-1], "negative variance"),
        (["covariance", 1, 0], 1e3, "correlation"),
        (["runaway"], [[[1]]], "runaway"),
        (["diagnostics", 0, "cases"], "many", "diagnostics"),
    ],
    ids=range(22),
)
def test_an_edited_file_is_refused(tmp_path, document, place, value, message):
    parent = document
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    (tmp_path / "edited.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"edited.json cannot be loaded.*{message}"):
        load_model(tmp_path / "edited.json")


def test_the_size_limit_holds_both_ways(tmp_path, monkeypatch):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    with pytest.raises(ValueError, match="larger than the limit of 64 MiB"):
        load_model(tmp_path / "huge.json")
    monkeypatch.setattr(_files, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="Save each of its estimators_"):
        save_model(estimator().fit(COHORT.X, COHORT.y), tmp_path / "model.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save_model(estimator().fit(COHORT.X, COHORT.y), tmp_path / "model.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.json", "old")]


posix = pytest.mark.skipif(os.name != "posix", reason="needs pipes, links and owners")


@posix
@pytest.mark.parametrize("name", ["pipe", "link"])
def test_a_named_pipe_is_written_to(tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        save_model(estimator().fit(COHORT.X, COHORT.y), tmp_path / name)
        assert json.load(reader)["ages"] == [30]
    assert (tmp_path / "pipe").is_fifo()


@posix
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_stays_a_link(tmp_path, link):
    (tmp_path / "file").write_text("old")
    link(tmp_path / "file", tmp_path / "link")
    save_model(estimator().fit(COHORT.X, COHORT.y), tmp_path / "link")
    assert (tmp_path / "link").samefile(tmp_path / "file")
    assert load_model(tmp_path / "file").t0 == 30


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
@pytest.mark.parametrize("may_give_away", [True, False])
def test_a_file_keeps_its_owner_group_and_mode(tmp_path, monkeypatch, may_give_away):
    def refuse(*arguments):
        raise PermissionError

    (path := tmp_path / "model.json").write_text("old")
    os.chown(path, 1234, 5678)
    path.chmod(0o640)
    os.utime(path, (0, 0))
    if not may_give_away:
        monkeypatch.setattr(os, "chown", refuse)
    save_model(estimator().fit(COHORT.X, COHORT.y), path)
    now = path.stat()
    assert (now.st_uid, now.st_gid, now.st_mode & 0o777) == (1234, 5678, 0o640)
    assert now.st_mtime > 0
    assert load_model(path).t0 == 30
    assert list(tmp_path.iterdir()) == [path]


def test_only_a_flag_says_whether_events_compete(document, tmp_path):
    assert document["has_competing"] is False
    (tmp_path / "model.json").write_text(json.dumps({**document, "has_competing": "no"}))
    with pytest.raises(ValueError, match="has_competing"):
        load_model(tmp_path / "model.json")


def test_what_cannot_be_saved_says_what_to_do(tmp_path):
    pipeline = make_pipeline(StandardScaler(), estimator())
    for model in (pipeline, AgeGrid(pipeline, AGES)):
        with pytest.raises(TypeError, match=r"last step.*pickle"):
            save_model(model.fit(COHORT.X, COHORT.y), tmp_path / "model.json")
    with pytest.raises(TypeError, match="best_estimator_"):
        save_model(StandardScaler(), tmp_path / "model.json")
    with pytest.raises(NotFittedError):
        save_model(estimator(), tmp_path / "model.json")
    with pytest.raises(FileNotFoundError, match="Create it first"):
        save_model(pipeline[-1], tmp_path / "absent" / "model.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("n_ages", "n_terms", "advice"),
    [(500, 5, "at most 456 ages"), (15, 200, "at most 11 ages"), (1, 3000, "Use fewer terms")],
)
def test_a_model_too_large_to_save_is_known_from_its_counts(n_ages, n_terms, advice):
    with pytest.raises(ValueError, match=f"too large to save.*{advice}"):
        _files.check_savable_size(n_ages, n_terms)


def test_the_largest_model_that_passes_by_its_counts_fits_into_a_file():
    _files.check_savable_size(456, 5)
    longest = len(json.dumps([-1.2345678901234567e-05]))  # the brackets stand for ", "
    assert longest * 2280 * 2281 / 2 + 456 * 4000 < _files.MAX_BYTES
