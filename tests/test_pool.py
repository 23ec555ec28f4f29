"""Rubin's rules, against the formulas of Barnard and Rubin."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import sidefill
from tests.support.frames import birds

ESTIMATES, VARIANCES = [1.2, 0.7, 1.5, 1.0], [0.20, 0.25, 0.22, 0.30]


@pytest.mark.parametrize("complete_df", [None, 12])
def test_pool_scalar_matches_formulas(complete_df):
    between, within = np.var(ESTIMATES, ddof=1), np.mean(VARIANCES)
    total, increase = within + 1.25 * between, 1.25 * between / within
    df = 3 * (1 + 1 / increase) ** 2
    if complete_df:
        observed = 13 / 15 * 12 * within / total
        df = df * observed / (df + observed)
    interval = stats.t.interval(0.9, df, 1.1, total**0.5)
    p_value, fmi = 2 * stats.t.sf(1.1 / total**0.5, df), (increase + 2 / (df + 3)) / (increase + 1)
    pooled = sidefill.pool(ESTIMATES, VARIANCES, df=complete_df, level=0.9)
    assert pooled.iloc[0].tolist() == pytest.approx([1.1, total**0.5, df, *interval, p_value, fmi])


def test_pool_aligns_statsmodels_results_by_term():
    frame = birds()
    fits = [
        smf.ols("mass ~ bill + sex", frame.assign(mass=frame.mass + frame.bill * n)).fit()
        for n in range(3)
    ]
    pooled = sidefill.pool(fits)
    reversed_covariances = [fit.cov_params().iloc[::-1, ::-1] for fit in fits]
    expected = sidefill.pool(
        pd.DataFrame([fit.params for fit in fits]), reversed_covariances, df=87
    )
    pd.testing.assert_frame_equal(pooled, expected)
    assert pooled.estimate["bill"] == pytest.approx(fits[1].params["bill"])
    assert pooled.se["sex[T.male]"] == pytest.approx(fits[0].bse["sex[T.male]"])


def test_pool_identical_analyses_returns_that_analysis():
    pooled = sidefill.pool([2.0, 2.0], [1.0, 1.0]).iloc[0]
    assert [pooled.upper, pooled.fmi, pooled.df] == pytest.approx([2 + 1.959964, 0, np.inf])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], [1.0]), "at least 2"),
        ((ESTIMATES,), "statsmodels"),
        ((ESTIMATES, VARIANCES[:3]), "shape"),
        (([1, 2], [1, -1]), "below 0"),
        (([1, np.nan], [1, 1]), "analysis 2"),
        (([{"a": 1}, {"b": 1}], [1, 1]), "other terms"),
        (([{"a": 1}] * 2, [{"b": 1}] * 2), "different terms"),
    ],
)
def test_pool_invalid_input_raises(arguments, message):
    with pytest.raises(sidefill.InputError, match=message):
        sidefill.pool(*arguments)


def test_pool_clustered_errors_uses_cluster_df():
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(90) % 5}, "use_t": True}
    fit = smf.ols("mass ~ bill", birds()).fit(**clusters)
    assert sidefill.pool([fit] * 3).equals(sidefill.pool([fit] * 3, df=4))


def test_pool_square_multinomial_estimates_are_not_covariances():
    fit = smf.mnlogit("y ~ bill", birds().assign(y=np.arange(90) % 3)).fit(disp=0)
    assert sidefill.pool([fit] * 3).se.tolist() == pytest.approx(fit.bse.unstack().tolist())
