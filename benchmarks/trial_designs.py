"""Simulated field books whose varieties' true means are known."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from sidefill.core.arrays import Array

DESIGNS = ("lattice", "augmented", "spatial")
_SITE_COUNT, _CHECK_COUNT = 4, 3


def simulate_trial(
    rng: Generator, design: str, count: int = 60
) -> tuple[pd.DataFrame, pd.Series[float]]:
    """Return a field book, and each variety's expected mean over all sites and plots."""
    signal = 10 + rng.normal(0, 0.8, (count, 1)) + rng.normal(0, 1.5, _SITE_COUNT)
    signal += np.outer(rng.normal(size=count), rng.normal(0, 0.3, _SITE_COUNT))
    signal += rng.normal(0, 0.3, signal.shape)
    names, books = np.array([f"v{index:02}" for index in range(count)]), []
    for site in range(_SITE_COUNT):
        plots, field_effect = _LAYOUTS[design](rng, count)
        signal[:, site] += field_effect.mean()
        noise = rng.normal(0, rng.uniform(0.4, 0.8), len(plots))
        values = signal[plots["variety"], site] + field_effect - field_effect.mean() + noise
        book = plots.assign(variety=names[plots["variety"]], site=f"site{site}")
        books.append(book.assign(**{"yield": values.round(2)}))
    return pd.concat(books, ignore_index=True), pd.Series(signal.mean(axis=1), names)


def _randomize_replicates(rng: Generator, count: int) -> pd.DataFrame:
    varieties = np.concatenate([rng.permutation(count) for _ in range(2)])
    return pd.DataFrame({"variety": varieties, "rep": 1 + np.arange(2 * count) // count})


def _simulate_lattice(rng: Generator, count: int) -> tuple[pd.DataFrame, Array]:
    plots = _randomize_replicates(rng, count).assign(block=1 + np.arange(2 * count) % count // 6)
    field_effect = rng.normal(0, 0.6, (3, count))[plots["rep"], plots["block"]]
    return plots, field_effect + rng.normal(0, 0.4, 3)[plots["rep"]]


def _simulate_augmented(rng: Generator, count: int) -> tuple[pd.DataFrame, Array]:
    """New lines are grown once at each site, always in the same block. All blocks have checks."""
    blocks = np.arange(count - _CHECK_COUNT) // 10
    check_blocks, checks = np.divmod(np.arange(_CHECK_COUNT * (blocks[-1] + 1)), _CHECK_COUNT)
    varieties = np.append(np.arange(_CHECK_COUNT, count), checks)
    plots = pd.DataFrame({"variety": varieties, "block": 1 + np.append(blocks, check_blocks)})
    return plots, rng.normal(0, 0.7, count)[plots["block"]]


def _simulate_spatial(rng: Generator, count: int) -> tuple[pd.DataFrame, Array]:
    """The field effect is a stationary AR1 × AR1 process."""
    row, col = np.divmod(np.arange(2 * count), 12)
    row_correlation, column_correlation = (
        rng.uniform(0.5, 0.95) ** np.abs(position[:, None] - position) for position in (row, col)
    )
    field_effect = (
        0.8 * np.linalg.cholesky(row_correlation * column_correlation) @ rng.normal(size=len(row))
    )
    return _randomize_replicates(rng, count).assign(row=row + 1, col=col + 1), field_effect


_LAYOUTS = dict(
    zip(DESIGNS, (_simulate_lattice, _simulate_augmented, _simulate_spatial), strict=True)
)
