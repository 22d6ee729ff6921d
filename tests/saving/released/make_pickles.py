"""Wrote the pickles in this folder, when run with release 945bdd0 on the path. Never run it again.

They hold only this package's objects and NumPy's, so that they outlive other libraries'
versions. `names.txt` lists every name of ours in the pickles of a wider set, with those.
"""

import io
import pickle
from pathlib import Path

import numpy as np

import agelogit as al
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from agelogit.datasets import make_cohort, make_poi_cohort
from agelogit.metrics import censoring_score, scorer

FOLDER = Path(__file__).parent
A, B, DR = al.AgeSpecificLogisticA, al.AgeSpecificLogisticB, al.AgeSpecificLogisticDR


def foreign_models():
    import lifelines
    from hazardous import SurvivalBoost
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.nonparametric import SurvivalFunctionEstimator

    cox = CoxPHSurvivalAnalysis()
    yield from (make_pipeline(StandardScaler(), cox), GridSearchCV(cox, {"alpha": [1.0]}, cv=2))
    yield from (SurvivalFunctionEstimator(), SurvivalBoost(n_iter=2, show_progressbar=False))
    for name in ("CoxPH", "KaplanMeier", "WeibullAFT", "AalenAdditive"):
        yield getattr(lifelines, f"{name}Fitter")()


class Recorder(pickle.Unpickler):
    names = {"agelogit.censoring._custom CustomModel"}  # noqa: RUF012

    def find_class(self, module, name):
        if module.startswith("agelogit"):
            self.names.add(f"{module} {name}")
        return super().find_class(module, name)


def main():
    cohort = make_cohort("1.2", 150, random_state=0)
    X, y, ages = cohort.X, cohort.y, [26, 28, 30, 32]
    models = {
        "forest_grid": al.AgeGrid(DR(censoring_model=CensoringForest(3)), ages),
        "gap_spline": al.AgeSpline(A(censoring_model=GapTime(KaplanMeier(["z2"]))), ages, df=2),
        "known_single": B(30, censoring_model=cohort.censoring),
    }
    for name, model in models.items():
        model.fit(X, y)
        expected = model.predict(X), model.summary().to_numpy(), censoring_score(model, X, y)
        stored = {"model": model, "X": np.asarray(X), "y": y, "expected": expected}
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(stored))
    al.save_model(models["known_single"], FOLDER / "model.json")
    public = (al, al.censoring, al.metrics, al.plotting, al.datasets, al.exceptions)
    wider = [
        *models.values(),
        *(A(30, censoring_model=model).fit(X, y) for model in foreign_models()),
        *(make_cohort(name, 10) for name in ("1.1", "3")),
        *(getattr(module, name) for module in public for name in module.__all__),
        make_poi_cohort(50),
        al.Formula("z1 * C(z2)").fit(X),
        al.load_model(FOLDER / "model.json"),
        scorer("roc_auc"),
    ]
    (FOLDER / "model.json").unlink()
    for thing in wider:
        if not isinstance(thing, type(al)):
            Recorder(io.BytesIO(pickle.dumps(thing))).load()
    (FOLDER / "names.txt").write_text("\n".join(sorted(Recorder.names)) + "\n")


if __name__ == "__main__":
    main()
