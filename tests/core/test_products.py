"""Imputations keep interactions and squared terms."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from benchmarks.trust import pooling
from tests.support.frames import QUICK


def estimate_coefficients(frame):
    design = [frame.x * frame.w, frame.x**2, frame.x, frame.w, np.ones(len(frame))]
    return np.linalg.lstsq(np.column_stack(design), frame.y)[0]


@pytest.mark.parametrize(("column", "max_bias"), [("y", 0.05), ("x", 0.11)])
@pytest.mark.slow
def test_pooled_products_match_complete_data(column, max_bias):
    """Without the tilt, the interaction's bias is -0.11 for y and -0.14 for x."""
    errors = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.normal(size=(300, 10))).rename(columns={0: "x", 1: "w", 2: "y"})
        frame["y"] += 0.5 * frame.x + 0.6 * frame.x * frame.w + 0.3 * frame.x**2
        is_missing = (rng.random(frame.shape) < 0.3) & (frame.columns == column)
        frames = sidefill.impute(frame.mask(is_missing), count=20, **QUICK | {"chains": 1})
        pooled = np.mean([estimate_coefficients(imputed) for imputed in frames], axis=0)
        errors.append(pooled - estimate_coefficients(frame))
    assert np.abs(np.mean(errors, axis=0)).max() < max_bias


@pytest.mark.slow
def test_latent_winner_takes_imputations_from_tilted_mixture():
    frame = pooling.simulate_frame(np.random.default_rng(1), 10)
    result = sidefill.fit(frame, **QUICK | {"model": "auto", "chains": 1})
    assert result.model == "latent"
    frames = [imputed.rename(columns={"curvilinear": "y"}) for imputed in result.imputations(20)]
    interaction = np.mean([estimate_coefficients(imputed)[0] for imputed in frames])
    observed = frame.rename(columns={"curvilinear": "y"}).dropna(subset=["x", "y"])
    assert interaction == pytest.approx(estimate_coefficients(observed)[0], abs=0.1)
