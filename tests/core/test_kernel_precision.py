"""Large blocks are decomposed in single precision, which must not change the kernel search."""

import numpy as np
import pytest

from sidefill.core.preprocessing.kernels import KernelInputs
from sidefill.core.selection import kernel_likelihood
from sidefill.core.selection.kernel_likelihood import (
    KernelBlocks,
    KernelEvaluation,
    KernelParameters,
    find_best_ratios,
)


@pytest.mark.parametrize("noise_sd", [1, 0.05])
@pytest.mark.parametrize("components", [(1, 0, 0, 1), (1, 1, 1, 1)])
def test_single_precision_likelihood_matches_double(monkeypatch, components, noise_sd):
    rng = np.random.default_rng(0)
    x, pattern = rng.normal(size=(300, 2)), rng.normal(size=(300, 4))
    scores = x[:, :1] + components[1] * np.sin(x[:, 1:]) + noise_sd * rng.normal(size=(300, 1))

    def evaluate_likelihood():
        inputs = KernelInputs(x, None, x, np.zeros(len(x)))
        block = KernelBlocks.from_points(scores, inputs, np.arange(2), pattern)
        parameters = KernelParameters.create_zeros(2)
        evaluation = KernelEvaluation(block, parameters, np.array(components, bool))
        return evaluation.compute_log_likelihood(find_best_ratios(evaluation.ratio_grid)[0])

    value, gradient = evaluate_likelihood()
    monkeypatch.setattr(kernel_likelihood, "_MIN_SINGLE_PRECISION_SIZE", np.inf)
    expected_value, expected_gradient = evaluate_likelihood()
    assert value == pytest.approx(expected_value, abs=0.1)
    assert gradient == pytest.approx(expected_gradient, abs=0.05)
