"""An invented frame of numbers and words."""

import numpy as np
import pandas as pd

QUICK = {"model": "mixture", "chains": 2, "draws": 20, "warmup": 20, "seed": 1}


def birds(count=90, gaps=0.0):
    """The species tells the size, and much of the island."""
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=count)
    frame = pd.DataFrame(
        {
            "species": np.array(["tern", "auk", "great skua"])[kind],
            "island": np.array(["Unst", "Yell"])[(kind + (rng.random(count) < 0.2)) % 2],
            "bill": rng.normal(30 + 10 * kind).round(1),
            "mass": rng.normal(400 + 300 * kind, 30).round(),
            "sex": rng.choice(["female", "male"], count),
            "ringed": rng.choice(["Yes", "No"], count),
        }
    )
    return frame.mask(rng.random(frame.shape) < gaps)
