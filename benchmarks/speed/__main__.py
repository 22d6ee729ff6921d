"""Time agelogit and its peers on the same synthetic data, with the same number of threads."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import cpu_count, effective_n_jobs

from benchmarks._runner import ROOT, Options, markdown_table, parse_options

Row = dict[str, Any]
_NODE_200 = {"min_samples_split": 200}


@cache
def _measure(job: str, arguments: str, cache_folder: str | None = None) -> Row:
    threads = str(json.loads(arguments)["threads"])
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], threads)
    if cache_folder is not None:
        limits["NUMBA_CACHE_DIR"] = cache_folder
    command = [sys.executable, "-m", "benchmarks.speed._jobs", job, arguments]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | limits, text=True)
    return json.loads(output.splitlines()[-1])


class Bench:
    """Each study yields rows that set one of our jobs beside a peer's or another of ours."""

    def __init__(self, options: Options) -> None:
        self.quick, self.threads = options.quick, effective_n_jobs(options.n_jobs)

    def run(self, job: str, n: int = 7000, threads: int | None = None, **arguments: Any) -> Row:
        shape = {
            name: arguments.pop(name) for name in ("covariates", "months") if name in arguments
        }
        data = {"n": max(n // 100, 1000) if self.quick else n, **shape}
        return _measure(
            job, json.dumps({"threads": threads or self.threads, "data": data, **arguments})
        )

    def r_peer(self, name: str, **arguments: Any) -> Row:
        check = ["Rscript", "-e", f"library({name})"]
        if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
            return self.run("r_peer", name=name, **arguments)
        print(f"Skipping {name}: R or that package is not installed.")
        return {}

    def forest(self) -> Iterator[Row]:
        for label, data in (("exact times", {}), ("months", {"months": True})):
            fit = self.run("ours", g=_NODE_200, **data)
            yield _row(
                f"whole grid, {label}",
                fit,
                "scikit-survival forest",
                self.run("sksurv_forest", **data),
            )

    def ranger(self) -> Iterator[Row]:
        for label, data in (("exact times", {}), ("months", {"months": True})):
            fit = self.run("ours", g=_NODE_200, **data)
            yield _row(f"whole grid, {label}", fit, "ranger", self.r_peer("ranger", **data))

    def solver(self) -> Iterator[Row]:
        yield _paired("known G, with errors", "24 scikit-learn fits", self.run("known_g"))
        yield _paired("our share around Cox", "its own fit", self.run("around_cox"))

    def corrected(self) -> Iterator[Row]:
        for approach, peer in (("B", "mets"), ("A", "riskRegression")):
            fit = self.run(
                "ours", g="Kaplan-Meier", approach=approach, variance="corrected", hidden=True
            )
            yield _row(f"{approach}, Kaplan-Meier, corrected", fit, peer, self.r_peer(peer))

    def defaults(self) -> Iterator[Row]:
        yield _paired(
            "forest, leaf size out of bag", "ours, leaves of 200", self.run("leaf_choice")
        )
        yield _row(
            "whole grid, defaults",
            self.run("ours"),
            "ours, node size 200",
            self.run("ours", g=_NODE_200),
        )
        # scikit-survival's node size counts distinct rows, which are 63.2% of a bootstrap sample.
        larger = self.run("ours", g={"min_samples_split": round(200 / 0.632)})
        yield _row("whole grid, node size 316", larger, "ours, 200", self.run("ours", g=_NODE_200))
        for label, g in (("defaults", {}), ("node size 200", {"g": _NODE_200})):
            yield _row(
                f"DR grid, {label}",
                self.run("ours", approach="DR", **g),
                "ours, B",
                self.run("ours", **g),
            )

    def bootstrap(self) -> Iterator[Row]:
        count = 5 if self.quick else 1000
        fit = self.run("ours", g=_NODE_200, variance="bootstrap", n_bootstrap=count)
        yield _row(
            f"{count} bootstrap replicates",
            fit,
            "scikit-survival forest",
            self.run("sksurv_forest"),
        )

    def wide(self) -> Iterator[Row]:
        data = {"covariates": 100, "months": True}
        peer = self.run("sksurv_forest", max_features="sqrt", **data)
        for label, g in (
            ("defaults", None),
            ("the peer's settings", {**_NODE_200, "max_features": "sqrt"}),
        ):
            fit = self.run("ours", g=g, covariates_used=3, **data)
            yield _row(f"100 covariates, {label}", fit, "scikit-survival forest", peer)

    def large(self) -> Iterator[Row]:
        for approach in ("B", "DR"):
            large, small = (
                self.run("ours", n, 2, approach=approach, covariates=10) for n in (10**6, 10**5)
            )
            yield _row(f"{approach}, 1,000,000, 2 threads", large, "ours, 100,000", small)
            alone = self.run("ours", 10**5, 1, approach=approach, covariates=10)
            yield _row(f"{approach}, 100,000, 2 threads", small, "ours, 1 thread", alone)

    def start(self) -> Iterator[Row]:
        times: dict[str, list[float]] = {"agelogit": [], "sklearn.linear_model, pandas": []}
        for _ in range(1 if self.quick else 9):
            for modules, taken in times.items():
                began = time.perf_counter()
                subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
                taken.append(time.perf_counter() - began)
        ours, theirs = ({"seconds": np.median(taken)} for taken in times.values())
        yield _row("import agelogit", ours, "import sklearn.linear_model, pandas", theirs)
        with tempfile.TemporaryDirectory() as folder:
            arguments = "first_forest", json.dumps({"threads": 1}), folder
            compiled, cached = _measure.__wrapped__(*arguments), _measure.__wrapped__(*arguments)
        yield _row("first forest, cached code", cached, "ours, compiling", compiled)


def _row(work: str, ours: Row, peer: str, theirs: Row) -> Row:
    row = {"work": work, "against": peer}
    row["times_faster"] = theirs.get("seconds", np.nan) / ours["seconds"]
    for name in ("seconds", "peak_mb", "g_rmse"):
        row |= {name: ours.get(name, np.nan), f"peer_{name}": theirs.get(name, np.nan)}
    return {**row, "failed_ages": ours.get("failed_ages", 0)}


def _paired(work: str, peer: str, both: Row) -> Row:
    return _row(work, both, peer, {"seconds": both["other"]})


def _hardware(threads: int) -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    packages = [
        f"{one} {version(one)}" for one in ("numpy", "numba", "scikit-learn", "scikit-survival")
    ]
    return (
        f"{name}, {cpu_count()} cores, {memory:.0f} GiB; {threads} thread(s) on each side; "
        f"Python {platform.python_version()}, {', '.join(packages)}"
    )


def main() -> None:
    studies = [
        "forest",
        "solver",
        "corrected",
        "defaults",
        "bootstrap",
        "wide",
        "large",
        "start",
        "ranger",
    ]
    options = parse_options(__doc__, studies)
    bench, rows = Bench(options), []
    print(_hardware(bench.threads), flush=True)
    for study in options.only:
        table = pd.DataFrame(getattr(bench, study)())
        options.save_table(table.assign(threads=bench.threads), f"speed_{study}")
        rows.append(table)
        print(f"{study}: done", file=sys.stderr, flush=True)
    print(markdown_table(pd.concat(rows)))


if __name__ == "__main__":
    main()
