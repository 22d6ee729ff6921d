"""A formula in front of a booster, with a stand-in that has XGBoost's and LightGBM's rules."""

import pickle

import pytest
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from agelogit import AgeSpecificClassifier, Formula
from agelogit._formula import _renaming
from agelogit.censoring import KaplanMeier
from tests.saving.formula_cases import X, Y

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TEXT = "site * male + I(x < 5) + I(x <= 5.0) + ns(x, df=2) + site_bone"
TABLE = X.assign(site_bone=X["bmt"])  # the plain name of site[bone]


class Booster(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        if any(sign in name for name in X.columns for sign in '[]<{}":,'):
            raise ValueError("feature_names may not contain special characters")
        if X.columns.str.replace(" ", "_").has_duplicates:
            raise ValueError("A feature appears more than one time")
        return super().fit(X, y, sample_weight)


def classifier(given):
    return AgeSpecificClassifier(given, 30, censoring_model=KaplanMeier())


def inside(last):
    return make_pipeline(Formula(TEXT), last)


SHAPES = {
    "before": lambda last: inside(classifier(last)),
    "inside": lambda last: classifier(inside(last)),
    "before a search": lambda last: inside(classifier(GridSearchCV(last, {"C": [0.5]}, cv=2))),
    "inside a calibration": lambda last: classifier(CalibratedClassifierCV(inside(last), cv=2)),
    "before a vote": lambda last: inside(
        classifier(VotingClassifier([("a", last)], voting="soft"))
    ),
}


@pytest.fixture(autouse=True)
def stand_in_is_a_booster(monkeypatch):
    monkeypatch.setattr(_renaming, "_LIBRARIES", {Booster.__module__.partition(".")[0]})


@pytest.mark.parametrize("shape", SHAPES)
def test_a_booster_gives_the_risks_of_the_same_model_without_its_rules(shape):
    model = SHAPES[shape](Booster(solver="newton-cholesky"))
    settings = repr(model)
    expected = SHAPES[shape](LogisticRegression(solver="newton-cholesky")).fit(TABLE, Y)
    again = pickle.loads(pickle.dumps(model.fit(TABLE, Y)))
    assert_allclose(again.predict(TABLE), expected.predict(TABLE))
    assert repr(model) == settings


def test_other_classifiers_keep_the_terms_names():
    model = inside(classifier(LogisticRegression(solver="newton-cholesky"))).fit(TABLE, Y)
    assert "site[bone]" in model[-1].classifiers_[0].feature_names_in_
