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


@cache
def _measure(job: str, arguments: str, cache_folder: str | None = None) -> Row:
    threads = str(json.loads(arguments)["threads"])
    limits = {f"{name}_NUM_THREADS": threads for name in ("OMP", "OPENBLAS", "MKL", "RAYON")}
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
        shape = {"covariates": arguments.pop("covariates", 2)}
        data = {"n": max(n // 100, 3000) if self.quick else n, **shape}
        return _measure(
            job, json.dumps({"threads": threads or self.threads, "data": data, **arguments})
        )

    def r_peer(self, name: str, **arguments: Any) -> Row:
        check = ["Rscript", "-e", f"library({name})"]
        if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
            return self.run("r_peer", name=name, **arguments)
        print(f"Skipping {name}: R or that package is not installed.")
        return {}

    def python_peer(self, name: str, variable: str, *size: int, **arguments: Any) -> Row:
        if python := os.environ.get(variable):
            return self.run("python_peer", *size, name=name, python=python, **arguments)
        print(f"Skipping {name}: set {variable} to a Python that has it.")
        return {}

    def forests(self) -> Iterator[Row]:
        """One thread on each side. Each peer but grf is tried in several settings."""
        for n, covariates, leaf in ((7000, 2, 126), (100_000, 10, 680)):
            fit = self.run("ours", n, 1, covariates=covariates)
            for name, settings in _peer_settings(leaf):
                given = {"covariates": covariates, "n_jobs": 1, **settings}
                peer = self.python_peer(name, "PEER_PYTHON", n, 1, **given)
                words = ", ".join(f"{key}={value}" for key, value in settings.items())
                yield _row(f"B, {n:,}", fit, f"{name}({words})", peer)
        fit = self.run("ours", 7000, 1, covariates=2)
        yield _row("B, 7,000", fit, "grf(fast.logrank)", self.r_peer("grf", threads=1))

    def solver(self) -> Iterator[Row]:
        yield _paired("known G, with errors", "24 scikit-learn fits", self.run("known_g"))
        yield _paired("our share around Cox", "its own fit", self.run("around_cox"))

    def corrected(self) -> Iterator[Row]:
        for approach, peer in (("B", "mets"), ("A", "riskRegression")):
            fit = self.run("ours", approach=approach, variance="corrected")
            yield _row(f"{approach}, Kaplan-Meier, corrected", fit, peer, self.r_peer(peer))

    def large(self) -> Iterator[Row]:
        """A million subjects and 10 covariates on two threads."""
        cox = self.python_peer("survival", "COX_PYTHON", 10**6, 2, covariates=10)
        for approach in ("B", "DR", "LT"):
            large, small, alone = (
                self.run("ours", n, threads, approach=approach, covariates=10)
                for n, threads in ((10**6, 2), (10**5, 2), (10**5, 1))
            )
            yield _row(f"{approach}, 1,000,000", large, "one Cox fit in survival", cox)
            yield _row(f"{approach}, 100,000", small, "ours, 1,000,000", large)
            yield _row(f"{approach}, 100,000", small, "ours, 1 thread", alone)

    def terms(self) -> Iterator[Row]:
        few, many = (self.run("ours", 20_000, 2, approach="DR", covariates=n) for n in (30, 100))
        yield _row("DR, 20,000 by 30", few, "ours, 20,000 by 100", many)

    def report(self) -> Iterator[Row]:
        yield _paired("report with an exposure, 1,000,000", "its fit", self.run("report", 10**6, 2))

    def smoothing(self) -> Iterator[Row]:
        """The default `AgeSpline` beside the grid."""
        for n, covariates in ((7000, 2), (7000, 30), (10**6, 10)):
            for approach in ("B", "DR", "LT"):
                given: Row = {"approach": approach, "covariates": covariates}
                smooth, grid = (
                    self.run("ours", n, smooth=True, **given),
                    self.run("ours", n, **given),
                )
                yield _row(f"AgeSpline, {approach}, {n:,} by {covariates}", smooth, "AgeGrid", grid)

    def landmarks(self) -> Iterator[Row]:
        """The target is at most 12 times one grid: a `times_faster` of 0.083 or more."""
        for approach in ("B", "DR"):
            both = self.run("landmarks", approach=approach)
            yield _paired(f"AgeLandmarks, {approach}, 16 start ages", "one AgeGrid", both)

    def options(self) -> Iterator[Row]:
        """What departures from B's default grid on 7,000 subjects cost, on one thread."""
        usual, count = self.run("ours", threads=1), 5 if self.quick else 100
        for label, arguments in (
            ("240 ages", {"n_ages": 240}),
            ("DR", {"approach": "DR"}),
            ("100 covariates, 3 in the model", {"covariates": 100, "used": [0, 1, 2]}),
            (f"{count} bootstrap replicates", {"variance": "bootstrap", "n_bootstrap": count}),
        ):
            yield _row(
                "B, 24 ages", usual, f"ours, {label}", self.run("ours", threads=1, **arguments)
            )

    def start(self) -> Iterator[Row]:
        for work, ours, modules in (
            ("agelogit fit --help", ["-m", "agelogit", "fit", "--help"], "pandas"),
            (
                "import the estimators",
                ["-c", "import agelogit._estimators"],
                "sklearn.linear_model, pandas",
            ),
        ):
            times = [
                [_seconds_to_run(one) for one in (ours, ["-c", f"import {modules}"])]
                for _ in range(1 if self.quick else 9)
            ]
            both = dict(zip(("seconds", "other"), np.median(times, axis=0), strict=True))
            yield _paired(work, f"import {modules}", both)
        with tempfile.TemporaryDirectory() as folder:
            arguments = "first_fit", json.dumps({"threads": 1, "approach": "DR"}), folder
            compiled, cached = _measure.__wrapped__(*arguments), _measure.__wrapped__(*arguments)
        yield _row("first DR fit, cached code", cached, "ours, compiling", compiled)


def _seconds_to_run(arguments: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - began


def _peer_settings(leaf: int) -> list[tuple[str, Row]]:
    """At the leaf size with the least error of G, and with the settings that make each quicker."""
    return [
        ("comprisk", {"min_samples_leaf": leaf}),
        ("comprisk", {"min_samples_leaf": leaf, "time_grid": 50}),
        ("comprisk", {"min_samples_leaf": leaf // 3, "time_grid": 100, "sampsize": 0.2}),
        ("rftvc", {"min_ids_leaf": leaf, "ntime": 50}),
    ]


def _row(work: str, ours: Row, peer: str, theirs: Row) -> Row:
    row = {"work": work, "against": peer}
    row["times_faster"] = theirs.get("seconds", np.nan) / ours["seconds"]
    for name in ("seconds", "peak_mb", "g_rmse"):
        row |= {name: ours.get(name, np.nan), f"peer_{name}": theirs.get(name, np.nan)}
    row["peer_busy_cores"] = theirs.get("busy_cores", np.nan)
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
        "forests",
        "large",
        "terms",
        "report",
        "solver",
        "corrected",
        "smoothing",
        "landmarks",
    ]
    studies += ["options", "start"]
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
