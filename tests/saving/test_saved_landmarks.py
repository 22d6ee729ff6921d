"""An `AgeLandmarks` in one file, on the visits of pbcseq."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from agelogit import AgeGrid, AgeLandmarks, AgeSpline, load_model, save_model
from agelogit._saving import check_savable_landmarks
from agelogit.censoring import KaplanMeier
from agelogit.exceptions import AgelogitWarning
from agelogit.metrics import evaluate
from agelogit.report import odds_ratio_table
from tests.estimators.test_landmarks import BY_NAME, DEATH, VISITS, X, Y, liver
from tests.oracles import LT, B


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    with pytest.warns(AgelogitWarning, match="start age 7.99 gives NaN"):
        model = liver(start_ages=[3, 7.99, 1]).fit(VISITS, DEATH, **BY_NAME)
    path = tmp_path_factory.mktemp("saved") / "model.json"
    save_model(model, path, labels={"albumin": "Albumin (g/dL)"})
    return model, path


def test_the_loaded_model_gives_the_same(saved, tmp_path):
    model, loaded = saved[0], load_model(saved[1])
    people, ages = VISITS[:3], [1, 3, 7.99]
    assert_frame_equal(loaded.predict_interval(people, ages), model.predict_interval(people, ages))
    assert_frame_equal(loaded.summary(), model.summary())
    assert_frame_equal(loaded.findings(), model.findings())
    settings = {"metrics": "roc_auc", "censoring_model": KaplanMeier()}
    assert_frame_equal(*(evaluate(one, VISITS, DEATH, **settings) for one in (loaded, model)))
    assert "Albumin (g/dL)" in odds_ratio_table(loaded.models_[3]).index
    save_model(loaded, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == saved[1].read_bytes()


def test_no_subjects_own_time_since_measurement_is_saved(saved):
    own, loaded = saved[0].diagnostics(), load_model(saved[1]).diagnostics()
    assert loaded.pop("longest_time_since_measurement").isna().all()
    assert_frame_equal(loaded, own[loaded.columns], atol=0.005)
    for value in own.filter(like="time_since").to_numpy().ravel():
        assert value % 1 == 0 or str(value)[:8] not in saved[1].read_text()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_spline_of_lt_on_arrays_is_saved_and_can_be_refitted(tmp_path):
    model = AgeLandmarks(AgeSpline(LT(), [4, 5, 6]), [1, 4]).fit(X.to_numpy(), Y)
    save_model(model, tmp_path / "model.json")
    loaded, people = load_model(tmp_path / "model.json"), X.to_numpy()[:2]
    assert_array_equal(loaded.predict(people, [1, 4]), model.predict(people, [1, 4]))
    assert_frame_equal(loaded.fit(X.to_numpy(), Y).summary(), model.summary())


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["horizon"], 2.5, "a setting is wrong|do not go with"),
        (["horizon"], "5", "a setting is wrong"),
        (["ages"], [4, 6, 7, 8], 'do not go with "ages"'),
        (["landmarks"], [], "no model"),
        (["landmarks", 1, "start_age"], 3, "a start age twice"),
        (["landmarks", 0, "start_age"], 2, "no grid or spline from that age"),
        (["landmarks", 0, "model"], [], "not an object of version 3"),
        (["landmarks", 0, "model", "coef"], [], '"coef" has the wrong shape'),
        (["landmarks", 0, "model", "estimator", "class"], "AgeSpecificLogisticA", "differ in"),
        (["landmarks", 0, "visits", "without_measurement"], "few", '"visits" is not a list'),
        (["visit_columns"], {"other": "id"}, "unknown field 'other'"),
    ],
)
def test_a_changed_file_is_refused(saved, tmp_path, keys, value, message):
    document = inner = json.loads(saved[1].read_text())
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = value
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"cannot be loaded: .*({message})"):
        load_model(tmp_path / "model.json")


def test_the_size_of_all_the_start_ages_is_checked_before_the_fit():
    model = AgeLandmarks(AgeGrid(B(), np.arange(1, 26)), np.arange(16), horizon=10)
    check_savable_landmarks(model, 57)  # 16 times 570 squared is 2,280 squared
    with pytest.raises(ValueError, match="16 start ages, with up to 10 ages each and 58 terms"):
        check_savable_landmarks(model, 58)
