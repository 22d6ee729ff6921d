"""A file keeps a model's findings, without any one subject's values."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

import agelogit
from agelogit import AgeGrid, load_model, make_outcome, pool, save_model
from agelogit._findings import Finding
from tests.oracles import A, simulate, with_km

X, Y = simulate(300)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def saved(model, folder):
    save_model(model, folder / "model.json")
    return json.loads((folder / "model.json").read_text())


def loaded(document, folder):
    (folder / "edited.json").write_text(json.dumps(document))
    return load_model(folder / "edited.json")


def as_version_2(document):
    later = ("agelogit_version", "had_entry_ages", "findings", "degrees_of_freedom")
    return {name: value for name, value in document.items() if name not in later} | {"version": 2}


@pytest.fixture
def document(tmp_path):
    return saved(with_km(A).fit(X, Y, cluster=np.arange(300) % 5), tmp_path)


def test_a_warning_of_make_outcome_is_kept_once_and_without_its_label(tmp_path):
    labels = np.where(Y["event"], "relapse", "well").astype(object)
    labels[17] = "relaspe"
    y = make_outcome(Y["time"], labels, censored="well", cause="relapse")
    with warnings.catch_warnings(action="error"):
        model = with_km(A).fit(X, y)
    document = saved(model, tmp_path)
    assert document["agelogit_version"] == agelogit.__version__
    assert "relaspe" not in json.dumps(document)
    assert loaded(document, tmp_path).findings()["code"].tolist() == ["label_may_be_misspelt"]


def test_the_cause_of_a_failed_age_is_kept_without_the_age_of_the_first_case(tmp_path):
    model = AgeGrid(with_km(A), [1e-4, 5]).fit(X, Y)
    first_case = f"{Y['time'][Y['event']].min():.6f}"[:-1]
    assert model.findings()["message"].str.contains(first_case).any()
    document = saved(model, tmp_path)
    assert first_case not in json.dumps(document)
    found = loaded(document, tmp_path).findings().set_index("code")["ages"]
    assert found["no_case"] == found["ages_not_fitted"] == (1e-4,)


def test_a_value_that_json_lacks_comes_back(tmp_path):
    model, finding = with_km(A).fit(X, Y), Finding.of("large_weights", [5], largest=np.inf)
    model._results = replace(model._results, findings=(finding,))
    assert loaded(saved(model, tmp_path), tmp_path)._results.findings == (finding,)


GOOD = {"code": "large_weights", "ages": [5], "values": {"largest": 90.0}}


@pytest.mark.parametrize(
    ("findings", "message"),
    [
        (None, '"findings" is not a list'),
        (["large_weights"], '"findings" is not a list of dict'),
        ([{"code": "large_weights"}], "a finding lacks 'ages', 'values'"),
        ([GOOD | {"code": ["x"]}], '"code" of a finding'),
        ([GOOD | {"code": "later"}], "'later' is unknown to agelogit"),
        ([GOOD | {"ages": ["5"]}], "\"ages\" of the finding 'large_weights'"),
        ([GOOD | {"values": {}}], "'large_weights' lacks an age or a value"),
        ([GOOD | {"values": [90]}], "wrong kind"),
        ([GOOD | {"values": {"largest": "many"}}], "wrong kind"),
        ([GOOD | {"values": {"largest": 10**400}}], "wrong kind"),
        ([GOOD | {"values": {"largest": 9.0, "ages": [1]}}], "wrong kind"),
    ],
    ids=range(11),
)
def test_a_damaged_finding_is_refused(document, tmp_path, findings, message):
    assert len(loaded(document | {"findings": [GOOD]}, tmp_path).findings()) == 1
    with pytest.raises(ValueError, match=f"cannot be loaded: .*{message}"):
        loaded(document | {"findings": findings}, tmp_path)


def test_an_older_file_gives_what_its_diagnostics_show_and_keeps_that(tmp_path):
    copies = [X.assign(dose=np.roll(X["dose"], shift)) for shift in range(3)]
    model = pool(AgeGrid(with_km(A), [1e-4, 5]).fit(copy, Y) for copy in copies)
    older = loaded(as_version_2(saved(model, tmp_path)), tmp_path)
    assert {"ages_not_fitted", "no_case", "too_few_imputations"} <= set(older.findings()["code"])
    assert loaded(saved(older, tmp_path), tmp_path).findings().equals(older.findings())
