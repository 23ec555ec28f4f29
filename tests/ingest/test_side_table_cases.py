"""Read and fit the X and Z tables of tests/cases."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from tests.ingest.support import get_notes, is_close, read_tables
from tests.support.cases import CASES

FIT_OPTIONS = {"chains": 2, "warmup": 60, "draws": 100, "seed": 1}
MARKERS = CASES / "marker-map-columns-become-rows"
GENRES = CASES / "multi-valued-genres"
INCOMPLETE_X = CASES / "ids-without-covariates-refused"


def score_unobserved(directory, axis, **sides):
    """Return the RMSE and the coverage on the rows or columns that have no observation."""
    y, truth = (pd.read_csv(directory / f"{name}.csv", index_col=0) for name in ("y", "truth"))
    filled = sidefill.fit(directory / "y.csv", **sides, **FIT_OPTIONS).completed()
    assert filled.mean.shape == y.shape
    cells = np.broadcast_to(y.isna().to_numpy().all(axis=axis, keepdims=True), y.shape)
    is_covered = (filled.lower <= truth) & (truth <= filled.upper)
    errors = (filled.mean - truth).to_numpy()[cells]
    return np.sqrt(np.mean(errors**2)), is_covered.to_numpy()[cells].mean()


def test_marker_map_adds_no_rows_and_calls_become_dosages():
    baseline, mapped, hapmap = (
        read_tables(MARKERS / "y.csv", MARKERS / name)
        for name in ("geno_no_map.csv", "geno.csv", "geno.hmp.txt")
    )
    for dataset in (mapped, hapmap):
        assert dataset.description.rows.ids == baseline.description.rows.ids
        assert dataset.summarize_shape().x_names == baseline.summarize_shape().x_names
    assert is_close(mapped.problem.x, baseline.problem.x)
    is_called = ~np.isnan(hapmap.problem.x)
    assert (~is_called).sum() == (MARKERS / "geno.hmp.txt").read_text().count("\tNN")
    assert is_close(hapmap.problem.x[is_called], baseline.problem.x[is_called] + 1)


@pytest.mark.slow
def test_fit_hapmap_predicts_unobserved_rows():
    assert score_unobserved(MARKERS, 1, x=MARKERS / "geno.hmp.txt")[0] < 1.75  # 2.6 as categories


def test_tags_equal_manual_indicators():
    tagged, split = (
        read_tables(GENRES / "y.csv", None, GENRES / name) for name in ("z.csv", "z_split.csv")
    )
    names = split.summarize_shape().z_names
    assert tagged.summarize_shape().z_names == [f"genres={name}" for name in sorted(names)]
    assert is_close(tagged.problem.z, split.problem.z[:, np.argsort(names)])


@pytest.mark.slow
def test_fit_tags_predicts_unobserved_columns():
    error, coverage = score_unobserved(GENRES, 0, z=GENRES / "z.csv")
    assert error < 0.4 and coverage == pytest.approx(0.95, abs=0.05)  # 0.7 and 0.74 as categories


@pytest.mark.slow
def test_rows_without_covariates_are_reported_and_fitted():
    files = INCOMPLETE_X / "y.csv", INCOMPLETE_X / "x.csv"
    dataset = read_tables(*files)
    assert np.isnan(dataset.problem.x).sum(axis=1).tolist() == [0] * 10 + [3, 3]
    assert "'g10', 'g11'" in get_notes(dataset, "unmatched_ids")
    filled = sidefill.fit(*files, warmup=10, draws=10).completed()
    assert filled.mean.shape == (12, 4) and np.isfinite(filled.mean).all(axis=None)
