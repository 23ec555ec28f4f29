import numpy as np

from sidefill.core.config import ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.runtime import RunContext
from sidefill.core.selection.outliers import confirm_outliers


def test_confirm_outliers_small_table_has_low_monte_carlo_error():
    rng, noise_sd = np.random.default_rng(0), 0.5
    y = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 10)) + rng.normal(0, noise_sd, (40, 10))
    is_outlier = np.eye(*y.shape, dtype=bool)
    observations = Observations.from_matrix(y + 100 * is_outlier)
    problem, is_flagged = Problem(observations), is_outlier[observations.indices]
    predictions = []
    for seed in range(8):
        outliers = confirm_outliers(RunContext(seed), problem, is_flagged, ModelSpec(rank=3))
        assert sorted(outliers.indices) == list(np.flatnonzero(is_flagged))
        predictions.append(outliers.expected[np.argsort(outliers.indices)])
    error = np.var(predictions, axis=0, ddof=1).mean() ** 0.5
    assert error < 0.05 * noise_sd
