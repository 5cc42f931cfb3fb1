"""Means over runs, with Student's t intervals that count only independent runs."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import stdtrit

LEVEL = 0.95


def mean_intervals(samples: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """For each group of independent samples in `value`: `mean`, `low`, `high` and `samples`. One has no interval."""
    value = pl.col("value")
    table = samples.group_by(keys, maintain_order=True).agg(
        mean=value.mean(), error=value.std() / pl.len().sqrt(), samples=pl.len().cast(pl.Int64)
    )
    half = pl.Series(stdtrit(np.maximum(table["samples"].to_numpy() - 1, 1), (1 + LEVEL) / 2)) * pl.col("error")
    return table.select(*keys, "mean", low=pl.col("mean") - half, high=pl.col("mean") + half, samples="samples")


def summarise(runs: pl.DataFrame, keys: Sequence[str], metrics: Sequence[str], random: Sequence[str]) -> pl.DataFrame:
    """A row for each point and metric. `random` names the methods whose seed matters.

    Seeds on one scene share its luck. So with several scenes a sample is a scene's mean over its seeds, and the
    interval speaks of such scenes. With one scene a sample is a seed, and the interval speaks of that scene only.
    """
    by_seed = pl.col("method").is_in(random) & (runs["scene"].n_unique() == 1)
    runs = runs.with_columns(pl.col(metrics).cast(pl.Float64), sample=pl.when(by_seed).then("seed"))
    runs = runs.with_columns(point=pl.col("run").min().over(keys))
    index = ["point", *keys, "scene", "sample"]
    long = runs.unpivot(metrics, index=index, variable_name="metric").drop_nulls("value")
    samples = long.group_by(*index, "metric", maintain_order=True).agg(pl.col("value").mean())
    return mean_intervals(samples, ["point", *keys, "metric"]).sort("point", maintain_order=True).drop("point")
