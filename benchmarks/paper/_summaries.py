"""From replicates to the paper's summary measures, and from those to a verdict on each."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

CELL = ["scenario", "age", "approach", "censoring", "term"]
_CURVE_POINT = ["scenario", "censoring", "approach", "age"]
_PAPER_COHORTS = 1000
_PAPER_ROUNDING = 0.0005


def summarize_coefficients(replicates: pd.DataFrame) -> pd.DataFrame:
    """SMEAN, SSD, SMESE, RSMSE and coverage over the fits that succeeded, and how many failed."""
    failed = replicates[["coef", "se"]].isna().any(axis=1)
    fits = replicates.assign(coef=replicates["coef"].mask(failed), failed=failed)
    error = fits["coef"] - fits["true"]
    fits["squared_error"] = error**2
    fits["covered"] = (error.abs() <= norm.ppf(0.975) * fits["se"]).astype(float).mask(failed)
    summary = fits.groupby(CELL).agg(
        true=("true", "first"),
        smean=("coef", "mean"),
        median=("coef", "median"),
        ssd=("coef", "std"),
        smese=("se", "mean"),
        rsmse=("squared_error", "mean"),
        coverage=("covered", "mean"),
        fitted=("coef", "count"),
        failed=("failed", "sum"),
    )
    return summary.assign(rsmse=np.sqrt(summary["rsmse"])).reset_index()


def read_published() -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("published.csv"), dtype={"scenario": str})


def beside_published(summary: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's values, and the gap between the means in Monte Carlo standard errors.

    Every forest is compared with the paper's one forest column, whatever its node size.
    """
    measures = published.columns.difference(CELL)
    paper = published.rename(columns={name: f"paper_{name}" for name in measures})
    keys = summary[CELL].replace({"censoring": {r"^forest_.*": "forest"}}, regex=True)
    table = summary.join(keys.merge(paper, how="left", on=CELL).drop(columns=CELL))
    noise = np.sqrt(table["ssd"] ** 2 / table["fitted"] + table["paper_ssd"] ** 2 / _PAPER_COHORTS)
    gap = (table["smean"] - table["paper_smean"]).abs()
    return table.assign(gap_in_mc_errors=(gap - _PAPER_ROUNDING).clip(lower=0) / noise)


def agrees(table: pd.DataFrame) -> pd.DataFrame:
    """Whether each mean is within 4 Monte Carlo errors, and each other measure within 15%."""
    spreads = {
        name: (table[name] / table[f"paper_{name}"] - 1).abs() <= 0.15
        for name in ("ssd", "smese", "rsmse")
    }
    return pd.DataFrame({"smean": table["gap_in_mc_errors"] <= 4, **spreads})


def summarize_variances(replicates: pd.DataFrame) -> pd.DataFrame:
    """Quartiles of the estimated difference, whose mean a few huge weights would decide."""
    fits = replicates.dropna(subset="difference")
    return (
        fits.groupby(["scenario", "age", "term"])
        .agg(
            variance_a=("variance_a", "median"),
            variance_b=("variance_b", "median"),
            difference=("difference", "median"),
            lower_quartile=("difference", lambda values: values.quantile(0.25)),
            upper_quartile=("difference", lambda values: values.quantile(0.75)),
            share_favouring_b=("difference", lambda values: (values > 0).mean()),
            fitted=("difference", "count"),
        )
        .reset_index()
    )


def summarize_curves(replicates: pd.DataFrame) -> pd.DataFrame:
    groups = replicates.drop(columns="seed").groupby(_CURVE_POINT)
    failed = groups.size() - groups["survival"].count()
    return groups.mean().assign(failed=failed).reset_index()


def compare_generators(inverted: pd.DataFrame, backward: pd.DataFrame) -> pd.DataFrame:
    """Paired by seed, because a seed gives both generators the same subjects and censoring."""
    pairs = inverted.merge(backward, on=["seed", *_CURVE_POINT], suffixes=("", "_backward"))
    pairs["difference"] = pairs["survival_backward"] - pairs["survival"]
    return (
        pairs.dropna(subset="difference")
        .groupby(_CURVE_POINT)
        .agg(
            inversion=("survival", "mean"),
            backward=("survival_backward", "mean"),
            difference=("difference", "mean"),
            mc_error=("difference", "sem"),
            fitted=("difference", "count"),
        )
        .reset_index()
    )
