"""Rerun the simulation studies of Zhou, Hu, Xiong and Yuan, and compare with their tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from benchmarks._runner import Options, Replicate, markdown_table, parse_options, run_study
from benchmarks.paper import _figures, _replicates, _summaries

_OTHER_MODELS = ["cox", "gap_cox", "ecdf", "true"]
_TABLES: dict[str, dict[str, Any]] = {
    "1.1": {"ages": [21, 30, 35, 40], "approaches": ["A", "B"]},
    "1.2": {"ages": [21, 30, 35, 40], "approaches": ["A", "B"]},
    "2": {"ages": [13, 14, 15], "approaches": ["A", "B", "Im"]},
}
# The node size that the paper states comes first. Its table for 1.2 looks like that of 200.
_FORESTS = {"1.1": ["forest_200"], "1.2": ["forest_50", "forest_200"], "2": ["forest_100"]}
_NODE_SIZES = [15, 50, 100, 200, 500, 3500, "oob"]
_CURVES = {"ages": [15, 20, 25, 30, 35, 40], "models": ["forest_500", *_OTHER_MODELS]}


def _run(
    options: Options, name: str, replicate: Replicate, n_cohorts: int, **settings: Any
) -> pd.DataFrame:
    settings["n_samples"] = 1000 if options.quick else 7000
    return run_study(
        f"paper-{name}-{settings['scenario']}",
        replicate,
        settings,
        2 if options.quick else n_cohorts,
        1 if options.quick else options.n_jobs,  # starting workers would be most of a quick run
        cache=options.cache,
    )


def tables(options: Options) -> None:
    """Simulations 1.1, 1.2 and 2.1: every row of the paper's tables."""
    summaries = []
    for scenario, settings in _TABLES.items():
        settings = {**settings, "scenario": scenario, "models": _FORESTS[scenario] + _OTHER_MODELS}
        replicates = _run(options, "tables", _replicates.coefficients, 1000, **settings)
        summaries.append(_summaries.summarize_coefficients(replicates))
    summary = pd.concat(summaries, ignore_index=True)
    table = _summaries.beside_published(summary, _summaries.read_published())
    options.save_table(table, "paper_tables")

    is_stated, is_larger = (
        (table["scenario"] != "1.2") | (table["censoring"] != other)
        for other in reversed(_FORESTS["1.2"])
    )
    agrees = _summaries.agrees(table)
    counts = pd.DataFrame(
        {"node size in 1.2": size, "cells": rows.sum(), **agrees[rows].sum()}
        for size, rows in ((50, is_stated), (200, is_larger))
    )
    options.save_table(counts, "paper_agreement")
    options.save_table(table[is_stated & ~agrees.all(axis=1)], "paper_misses")
    print(f"Cells that agree with the paper:\n\n{markdown_table(counts)}\n")
    options.save_figure(_figures.agreement(table[is_stated]), "paper_agreement")
    options.save_figure(_figures.risk_set(table), "paper_risk_set")
    options.save_figure(_figures.censoring_models(table), "paper_censoring_models")


def node_size(options: Options) -> None:
    """The paper's six node sizes in Simulation 1.1, and the out-of-bag choice."""
    settings = {**_TABLES["1.1"], "models": [f"forest_{size}" for size in _NODE_SIZES]}
    replicates = _run(options, "nodes", _replicates.coefficients, 200, scenario="1.1", **settings)
    table = _summaries.summarize_coefficients(replicates)
    options.save_table(table, "paper_node_size")
    options.save_figure(_figures.node_size(table), "paper_node_size")


def efficiency(options: Options) -> None:
    """The variance of A less that of B, under the true G."""
    ages = [21, 24, 27, 30, 32, 34, 36, 38, 40]
    replicates = pd.concat(
        _run(options, "efficiency", _replicates.variances, 200, scenario=scenario, ages=ages)
        for scenario in ("1.1", "1.2")
    )
    table = _summaries.summarize_variances(replicates)
    options.save_table(table, "paper_efficiency")
    options.save_figure(_figures.efficiency(table), "paper_efficiency")


def _curves(options: Options, scenario: str, *, backward: bool = False) -> pd.DataFrame:
    settings = {**_CURVES, "scenario": scenario, "backward": backward}
    return _run(options, "curves", _replicates.survival_curves, 200, **settings)


def curves(options: Options) -> None:
    """Simulations 2.2 and 3: survival curves when the logistic model is wrong."""
    table = _summaries.summarize_curves(pd.concat(_curves(options, name) for name in ("2", "3")))
    options.save_table(table, "paper_curves")
    options.save_figure(_figures.curves(table), "paper_curves")


def generators(options: Options) -> None:
    """The backward algorithm against inversion, in Simulation 3."""
    inverted, backward = _curves(options, "3"), _curves(options, "3", backward=True)
    table = _summaries.compare_generators(inverted, backward)
    options.save_table(table, "paper_generators")
    options.save_figure(_figures.generators(table), "paper_generators")


def main(arguments: Sequence[str] | None = None) -> None:
    studies = {run.__name__: run for run in (tables, node_size, efficiency, curves, generators)}
    options = parse_options(__doc__, list(studies), arguments)
    for name in options.only:
        studies[name](options)
    print(f"Tables are in {options.results}, figures in {options.figures}.")


if __name__ == "__main__":
    main()
