"""A simulated variety trial over several sites and years."""

import numpy as np
import pandas as pd

VARIETIES, SITES, YEARS = (
    [f"v{i:02}" for i in range(40)],
    ["Ames", "Boone", "Cedar"],
    range(2021, 2026),
)
SDS = {"variety": 1, "site": 0.5, "year": 0.5, "cell": 0.4, "rep": 0.8, "noise": 0.6}


def simulate_seasons(seed):
    """Return a book with a last year, and its true yields as varieties × sites × years."""
    rng = np.random.default_rng(seed)
    shapes = {"variety": (40, 1, 1), "site": (40, 3, 1), "year": (40, 1, 5), "cell": (40, 3, 5)}
    truth = (
        20
        + rng.normal(size=(3, 5))
        + sum(rng.normal(0, SDS[name], shapes[name]) for name in shapes)
    )
    reps = rng.normal(0, SDS["rep"], (3, 5, 1)) * [1, -1]
    plots = truth[..., None] + reps + rng.normal(0, SDS["noise"], (40, 3, 5, 2))
    names = ["variety", "loc", "year", "rep"]
    book = pd.MultiIndex.from_product([VARIETIES, SITES, YEARS, [1, 2]], names=names).to_frame(
        False
    )
    book["yield"] = plots.ravel()
    book["oil"] = 900 - 50 * plots.ravel() + rng.normal(0, 10, plots.size)
    return book, truth, reps
