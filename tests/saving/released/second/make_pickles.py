"""Wrote the files in this folder, when run with release 5e591af on the path. Never run it again.

Each pickle holds a model and what it gave. `libraries.json` has the versions of the other
libraries whose objects some of them hold. `names.txt` lists every name of ours in a wider set.
"""

import io
import json
import pickle
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import agelogit as al
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from agelogit.datasets import make_cohort

FOLDER = Path(__file__).parent
A, B, DR = al.AgeSpecificLogisticA, al.AgeSpecificLogisticB, al.AgeSpecificLogisticDR
LT, AGES = al.AgeSpecificLogisticLT, [26, 28, 30, 32]
NAMES = set()


class Recorder(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("agelogit"):
            NAMES.add(f"{module} {name}")
        return super().find_class(module, name)


def foreign_models():
    import lifelines
    from hazardous import SurvivalBoost
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.nonparametric import SurvivalFunctionEstimator

    cox = CoxPHSurvivalAnalysis()
    scaled = make_pipeline(StandardScaler(), cox)
    yield from (cox, scaled, RandomSurvivalForest(2), SurvivalFunctionEstimator())
    yield GridSearchCV(cox, {"alpha": [1.0]}, cv=2)
    forest = make_pipeline(StandardScaler(), RandomSurvivalForest(2))
    yield GridSearchCV(forest, {"randomsurvivalforest__min_samples_leaf": [20]}, cv=2)
    yield GridSearchCV(CensoringForest(2), {"min_samples_leaf": [20]}, cv=2)
    yield SurvivalBoost(n_iter=2, show_progressbar=False)
    for name in ("CoxPH", "KaplanMeier", "WeibullAFT", "AalenAdditive"):
        yield getattr(lifelines, f"{name}Fitter")()


def main():
    warnings.simplefilter("ignore")
    cohort = make_cohort("1.2", 150, random_state=0)
    X, y, gap = cohort.X, cohort.y, GapTime(KaplanMeier(["z2"]))
    X, weight = X.assign(entry=y["entry"])[["entry", "z2"]], 1 + np.arange(150) % 3
    plain = GapTime(KaplanMeier())
    formula = al.Formula("bs(entry, df=3, lower_bound=0, upper_bound=22) + C(z2)")
    logistic = make_pipeline(StandardScaler(), LogisticRegression())
    models = {
        "timed_grid": al.AgeGrid(DR(censoring_model=CensoringForest(3), entry_column=0), AGES),
        "truncated_spline": al.AgeSpline(LT(start_age=15), AGES, df=2),
        "formula_grid": make_pipeline(formula, al.AgeGrid(B(censoring_model=plain), AGES)),
        "classifier": al.AgeSpecificClassifier(logistic, AGES, censoring_model=gap),
    }
    tables = {"truncated_spline": X[["z2"]]}
    models = {name: model.fit(tables.get(name, X), y) for name, model in models.items()}
    copies = [X.assign(entry=X.entry + np.sin(k * X.entry)) for k in range(3)]
    grid = al.AgeGrid(A(censoring_model=gap), AGES)
    models["pooled"] = al.pool([clone(grid).fit(copy, y) for copy in copies])
    for name, model in models.items():
        last = model[-1] if hasattr(model, "steps") else model
        own = tables.get(name, X)
        expected = model.predict(own), last.diagnostics().to_numpy(float)
        stored = {"model": model, "X": own.to_dict("list"), "y": y, "expected": expected}
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(stored))
    libraries = {name: version(name) for name in ("formulaic", "pandas", "scikit-learn")}
    (FOLDER / "libraries.json").write_text(json.dumps(libraries, indent=2) + "\n")

    al.save_model(models["formula_grid"], FOLDER / "model.json")
    loaded = al.load_model(FOLDER / "model.json")
    (FOLDER / "model.json").unlink()
    loaded.predict(X)
    public = (al, al.censoring, al.metrics, al.plotting, al.datasets, al.effects, al.report)
    fitted = [*(A(30, censoring_model=model) for model in foreign_models())]
    fitted += [
        DR(30, outcome_model=next(foreign_models())),
        A(30, censoring_model=gap, variance="corrected"),
    ]
    fitted += [
        B(30, censoring_model=CensoringForest(2, min_samples_split=50)),
        LT(30, start_age=15),
    ]
    fitted += [B(30, censoring_model=gap, variance="bootstrap", n_bootstrap=20)]
    wider = [
        *models.values(),
        loaded,
        *(clone(model).fit(X[["z2"]], y) for model in fitted),
        al.AgeSpecificClassifier(logistic, 30).fit(X, y, sample_weight=weight),
        A(30, censoring_model=list(foreign_models())[5]).fit(X, y, sample_weight=weight),
        DR(30).fit(X, y, cluster=np.arange(150) // 2),
        DR(30).fit(*(lambda big: (big.X, big.y))(make_cohort("1.2", 60_000, random_state=0))),
        al.Formula("poly(entry, 2) * C(z2) + cr(entry, df=3, constraints='center')").fit(X),
        al.Formula("I(entry > 5) + np.log(entry + 1) + scale(entry) + C(z2, contr.sum)").fit(X),
        al.metrics.scorer("roc_auc"),
        *(getattr(module, name) for module in public for name in module.__all__),
    ]
    for thing in wider:
        if not isinstance(thing, type(al)):
            Recorder(io.BytesIO(pickle.dumps(thing))).load()
    (FOLDER / "names.txt").write_text("\n".join(sorted(NAMES)) + "\n")


if __name__ == "__main__":
    main()
