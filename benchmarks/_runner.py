"""Run a simulation study in parallel, so that an interrupted one resumes where it stopped."""

import argparse
import ast
import functools
import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

import agelogit

PACKAGE = Path(agelogit.__file__).parent
ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
FIGURES = ROOT / "docs" / "figures"
REPLICATES = ROOT / "benchmarks" / ".replicates"

Records: TypeAlias = list[dict[str, Any]]
Replicate: TypeAlias = Callable[..., Records]


def run_study(
    name: str,
    replicate: Replicate,
    settings: Mapping[str, Any],
    n_replicates: int,
    n_jobs: int | None = None,
    *,
    version: int = 1,
    cache: Path | None = REPLICATES,
) -> pd.DataFrame:
    """Collect the records of ``replicate(seed, **settings)`` for the seeds 0, 1, 2 and so on.

    Parameters
    ----------
    name : str
        Labels the progress bar and the folder of saved replicates.
    replicate : callable
        Returns a list of dictionaries of numbers and text.
    settings : mapping
        Numbers, text and lists of them. Other settings never share saved replicates.
    n_replicates : int
        A larger number extends an earlier run.
    n_jobs : int, optional
        As in joblib, under any backend. Only this process writes files.
    version : int, default=1
        Raise it when a change of the study's code changes the results. Any change of the
        package's code starts afresh by itself.
    cache : Path or None
        Where each replicate is saved as it ends. None saves and reuses nothing.

    Returns
    -------
    DataFrame
        One row per record, in the order of the seeds, with the column ``seed`` first.

    Examples
    --------
    >>> def scale(seed, by):
    ...     return [{"value": seed * by}]
    >>> run_study("scale", scale, {"by": 2}, 3, cache=None)["value"].tolist()
    [0, 2, 4]
    """
    if n_replicates < 1:
        raise ValueError(f"Study {name!r} needs at least 1 replicate, but got {n_replicates}.")
    function = getattr(replicate, "__qualname__", None)
    if function is None:
        raise TypeError(
            f"The replicate of study {name!r} must be a plain function. Pass its arguments in "
            "`settings`, so that saved results can be told apart by them."
        )
    parts = {"function": function, "settings": settings, "version": version}
    key = _to_json({**parts, "package": cache and _package_digest()}, sort=True)
    done: dict[int, Records] = {}
    folder = None
    if cache is not None:
        folder = cache / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        folder.mkdir(parents=True, exist_ok=True)
        _write_atomically(folder / "settings.json", key)
        done = _read_saved(folder, n_replicates)
    missing = [seed for seed in range(n_replicates) if seed not in done]
    with tqdm(desc=name, total=n_replicates, initial=len(done), mininterval=1) as progress:
        # Batches of one, or an interruption would lose the finished part of each batch.
        parallel = Parallel(n_jobs=n_jobs, return_as="generator_unordered", batch_size=1)
        for seed, text in parallel(delayed(_run)(replicate, seed, settings) for seed in missing):
            if folder is not None:
                _write_atomically(folder / f"{seed}.json", text)
            done[seed] = json.loads(text)
            progress.update()
    return pd.DataFrame({"seed": seed, **record} for seed in sorted(done) for record in done[seed])


@functools.cache
def _package_digest() -> str:
    """Of the package's syntax trees, so that comments and docstrings do not count."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = None
        digest.update(ast.dump(tree).encode())
    return digest.hexdigest()


def _run(replicate: Replicate, seed: int, settings: Mapping[str, Any]) -> tuple[int, str]:
    try:
        return seed, _to_json(replicate(seed, **settings))
    except Exception as error:
        error.add_note(f"In the replicate with seed {seed} and settings {dict(settings)}.")
        raise


def _to_json(value: Any, *, sort: bool = False) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        if isinstance(item, range):
            return list(item)
        if isinstance(item, Mapping):
            return dict(item)
        raise TypeError(
            f"Settings and records must be numbers, text or lists of them, but hold {item!r}. "
            "Pass a name instead, and build the object inside the replicate."
        )

    return json.dumps(value, default=plain, sort_keys=sort)


def _write_atomically(path: Path, text: str) -> None:
    unfinished = path.with_suffix(f".{os.getpid()}.tmp")
    unfinished.write_text(text)
    unfinished.replace(path)


def _read_saved(folder: Path, n_replicates: int) -> dict[int, Records]:
    saved = {}
    for seed in range(n_replicates):
        try:
            saved[seed] = json.loads((folder / f"{seed}.json").read_text())
        except (FileNotFoundError, ValueError):  # not run yet, or damaged by a power cut
            continue
    return saved


@dataclass(frozen=True)
class Options:
    """What the command line asked for. Pass `cache` on to `run_study`."""

    quick: bool
    n_jobs: int
    only: tuple[str, ...]  # the studies to run: all of them, unless some were named
    results: Path
    figures: Path
    cache: Path | None  # None in a quick run, which is there to exercise today's code

    def save_table(self, table: pd.DataFrame, name: str) -> None:
        """Write the columns, without the index, to NAME.csv among the results."""
        self.results.mkdir(parents=True, exist_ok=True)
        text = table.to_csv(index=False, float_format="%.5g", lineterminator="\n")
        _write_atomically(self.results / f"{name}.csv", text)

    def save_figure(self, figure: Any, name: str) -> None:
        """Write a Matplotlib figure to NAME.png among the figures."""
        self.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.figures / f"{name}.png", dpi=90)


def parse_options(
    description: str | None, studies: Sequence[str], arguments: Sequence[str] | None = None
) -> Options:
    """Read ``--quick``, ``--n-jobs``, ``--only`` and ``--output``.

    Parameters
    ----------
    description : str or None
        For ``--help``.
    studies : sequence of str
        The names that ``--only`` may list.
    arguments : sequence of str, optional
        By default, the command line.

    Returns
    -------
    Options

    Examples
    --------
    >>> parse_options("Two studies.", ["bias", "power"], ["--only", "power"]).only
    ('power',)
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="a tiny run that leaves the committed results alone"
    )
    parser.add_argument("--n-jobs", type=int, default=-1, help="workers (default: all cores)")
    parser.add_argument("--only", nargs="+", choices=studies, help="run only these studies")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="for tables and figures (default: benchmarks/results and docs/figures, "
        "or a temporary folder with --quick)",
    )
    given = parser.parse_args(arguments)
    if given.n_jobs == 0:
        parser.error("--n-jobs cannot be 0. Give a number of workers, or -1 for all cores.")
    output = given.output
    if given.quick and output is None:
        output = Path(tempfile.mkdtemp(prefix="agelogit-quick-"))
        print(f"Writing to {output}")
    if given.quick and output.resolve() in (RESULTS, FIGURES):
        parser.error(f"--quick would overwrite the full results in {output}. Use another folder.")
    return Options(
        quick=given.quick,
        n_jobs=given.n_jobs,
        only=tuple(study for study in studies if study in (given.only or studies)),
        results=output or RESULTS,
        figures=output or FIGURES,
        cache=None if given.quick else REPLICATES,
    )


def markdown_table(table: pd.DataFrame, decimals: int = 3) -> str:
    """Format the columns, without the index, as a Markdown table.

    Parameters
    ----------
    table : DataFrame
    decimals : int, default=3

    Returns
    -------
    str

    Examples
    --------
    >>> print(markdown_table(pd.DataFrame({"term": ["z1"], "bias": [0.12345]})))
    | term | bias |
    |---|---:|
    | z1 | 0.123 |
    """

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else f"{value:z.{decimals}f}"
        return str(value).replace("|", r"\|")

    def line(values: Any) -> str:
        return f"| {' | '.join(map(cell, values))} |"

    rule = "|".join("---:" if kind.kind in "iuf" else "---" for kind in table.dtypes)
    return "\n".join([line(table.columns), f"|{rule}|", *map(line, table.itertuples(index=False))])
