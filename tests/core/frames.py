"""A simulated data frame of numeric and categorical columns."""

import numpy as np
import pandas as pd


def simulate_birds(rng, count=240):
    """Three species, within which bill and wing are correlated with different signs."""
    kind, size = rng.integers(3, size=count), rng.normal(size=count)
    bill = np.array([38, 48, 44])[kind] + 2 * size + rng.normal(0, 0.6, count)
    wing = np.array([190, 195, 220])[kind] + np.array([5, -5, 5])[kind] * size
    columns = {
        "kind": np.array(["auk", "gull", "tern"])[kind],
        "bill": bill.round(1),
        "wing": (wing + rng.normal(0, 1.5, count)).round(1),
        "mass": np.exp(8 + 0.2 * size + 0.3 * kind + rng.normal(0, 0.05, count)).round(),
        "eggs": rng.poisson(1 + kind).astype(float),
        "sex": np.where(size + rng.normal(0, 0.5, count) > 0, "male", "female"),
    }
    return pd.DataFrame(columns, [f"b{index}" for index in range(count)])


def mask_at_random(rng, frame, fraction=0.15):
    return frame.mask(rng.random(frame.shape) < fraction)
