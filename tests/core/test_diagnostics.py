import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from sidefill.core.mcmc.diagnostics import compute_diagnostics


def simulate_autoregression(correlation, shape, seed=0):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("correlation", [-0.5, 0, 0.7, 0.98])
@pytest.mark.parametrize("draws", [101, 600])
@pytest.mark.parametrize("has_ties", [False, True])
def test_compute_diagnostics_matches_arviz(correlation, draws, has_ties):
    traces = simulate_autoregression(correlation, (5, 4, draws))
    traces = traces.round(1) if has_ties else traces
    mixing = compute_diagnostics(traces)
    assert mixing.rhat == pytest.approx([float(arviz.rhat(trace)) for trace in traces], rel=1e-4)
    assert mixing.bulk_ess == pytest.approx([float(arviz.ess(trace)) for trace in traces], rel=0.02)
    if not has_ties:  # rounding decides which side of a tied quantile ArviZ falls on
        tail = [float(arviz.ess(trace, method="tail", prob=(0.05, 0.95))) for trace in traces]
        assert mixing.tail_ess == pytest.approx(tail, rel=0.02)
