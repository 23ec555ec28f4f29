"""Simulated tables of up to 100 million observations, which are written once and cached."""

import shutil
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv, parquet
from scipy import special

_RANK = 8
_CUTPOINTS = np.array([-2.4, -1.5, -0.25, 1.05])  # about Netflix's frequencies of 1 to 5 stars
_BLOCK_COUNT, _TEST_CELLS_PER_BLOCK = 100, 100


class LargeTable(NamedTuple):
    shape: tuple[int, int]
    observation_count: int
    family: Literal["ratings", "gaussian"]
    file_format: Literal["parquet", "csv", "npy"]  # npy is a matrix, and the others are triplets
    covariate_count: int = 0  # of each axis

    def write_files(self, directory: Path) -> None:
        """Write y, any x and z, and `test.csv`: held-out cells, their values and true means."""
        if directory.exists():
            return
        partial = directory.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        rng = np.random.default_rng(0)
        factors = [
            self._simulate_factors(rng, axis, partial / f"{'xz'[axis]}.csv") for axis in (0, 1)
        ]
        popularity = rng.lognormal(0, 1.5, self.shape[1])
        blocks, tests = [], []
        for rows in np.array_split(np.arange(self.shape[0]), _BLOCK_COUNT):
            block = self._simulate_values(rng, *self._draw_cells(rng, rows, popularity), factors)
            tests.append(block[:_TEST_CELLS_PER_BLOCK].copy())
            blocks.append(
                pyarrow.Table.from_pandas(
                    block[_TEST_CELLS_PER_BLOCK:].drop(columns="mean"), preserve_index=False
                )
            )
        pd.concat(tests).to_csv(partial / "test.csv", index=False)
        self._write_observations(pyarrow.concat_tables(blocks), partial / f"y.{self.file_format}")
        partial.rename(directory)

    def _simulate_factors(self, rng: np.random.Generator, axis: int, path: Path) -> np.ndarray:
        """The last factor is the main effect. Any covariates are written to `path`."""
        factors = rng.standard_normal((self.shape[axis], _RANK + 1))
        if count := self.covariate_count:
            covariates = rng.standard_normal((self.shape[axis], count))
            factors = factors / 2 + covariates @ rng.normal(0, count**-0.5, (count, _RANK + 1))
            frame = pd.DataFrame(covariates).add_prefix(path.stem)
            frame.to_csv(path, index_label=("user", "item")[axis])
        return factors * np.append(np.geomspace(0.65, 0.35, _RANK), 0.5)

    def _draw_cells(
        self, rng: np.random.Generator, rows: np.ndarray, popularity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw distinct cells of `rows`. In a sparse table, the entities' counts are skewed."""
        column_count = self.shape[1]
        count = self.observation_count // _BLOCK_COUNT + _TEST_CELLS_PER_BLOCK
        keys = np.arange(len(rows) * column_count if self.file_format == "npy" else 0)
        activity = rng.lognormal(0, 1, len(rows))
        while len(keys) < count:
            row_indices = np.arange(len(rows)).repeat(
                rng.multinomial(count // 2, activity / activity.sum())
            )
            columns = np.arange(column_count).repeat(
                rng.multinomial(count // 2, popularity / popularity.sum())
            )
            keys = np.sort(np.append(keys, row_indices * column_count + rng.permutation(columns)))
            keys = keys[np.diff(keys, prepend=-1) > 0]
        row_indices, columns = np.divmod(rng.permutation(keys)[:count], column_count)
        return rows[row_indices], columns

    def _simulate_values(
        self,
        rng: np.random.Generator,
        rows: np.ndarray,
        columns: np.ndarray,
        factors: list[np.ndarray],
    ) -> pd.DataFrame:
        u, v = factors[0][rows], factors[1][columns]
        signal = np.vecdot(u[:, :-1], v[:, :-1]) + u[:, -1] + v[:, -1]
        values, means = signal + rng.standard_normal(len(signal)), signal.copy()
        if self.family == "ratings":
            values = 1 + np.searchsorted(_CUTPOINTS, values)
            tests = slice(_TEST_CELLS_PER_BLOCK)
            means[tests] = 1 + special.ndtr(signal[tests, None] - _CUTPOINTS).sum(axis=1)
        return pd.DataFrame({"user": rows, "item": columns, "value": values, "mean": means})

    def _write_observations(self, table: pyarrow.Table, path: Path) -> None:
        if self.file_format == "npy":
            matrix = np.full(self.shape, np.nan)
            matrix[np.asarray(table["user"]), np.asarray(table["item"])] = table["value"]
            np.save(path, matrix)
        elif self.file_format == "csv":
            csv.write_csv(table, path)
        else:
            parquet.write_table(table, path)
