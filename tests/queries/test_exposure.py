from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill import InputError
from tests.support.issues import list_codes, raises_code

pytestmark = pytest.mark.slow

CASE = Path(__file__).parents[1] / "cases" / "read-depth-reverses-effect"


@pytest.mark.parametrize(
    ("x", "exposure"), [("x.csv", "row_totals"), ("x-with-reads.csv", "reads")]
)
def test_effects_with_exposure_have_correct_sign(x, exposure):
    result = sidefill.fit(CASE / "y.csv", CASE / x, reading={"exposure": exposure}, seed=1)
    effects = result.effects()
    [(_, effect)] = effects[effects.is_clear & effects.column.notna()].iterrows()
    assert effect.column == "taxon01" and effect.upper < 0 and "ratio" in effect.sentence
    assert effect.ratio_lower < 0.55 / 1.01 < effect.ratio < 0.7


@pytest.fixture(scope="module")
def sparse_counts():
    """Nothing differs between the groups but depth, and counts run from hundreds to mostly 0."""
    rng, ids = np.random.default_rng(0), [f"s{i}" for i in range(80)]
    is_deep = np.arange(80) % 2
    depth, rates = rng.lognormal(0, 0.4, 80) * (1 + 2 * is_deep), np.exp(np.linspace(5, -2.5, 20))
    y = pd.DataFrame(
        rng.poisson(np.outer(depth, rates) * rng.lognormal(0, 0.3, (80, 20))), ids
    ).add_prefix("t")
    x = pd.DataFrame({"group": np.where(is_deep, "treated", "control"), "depth": depth}, ids)
    incomplete = y.mask(np.eye(80, 20, dtype=bool))
    return y, x, sidefill.fit(incomplete, x, reading={"exposure": "depth"}, seed=1)


def test_effects_rare_counts_show_no_spurious_depth_effect(sparse_counts):
    rare = sparse_counts[2].effects(over=[f"t{j}" for j in range(14, 20)]).iloc[0]
    assert rare.ratio_lower < 1 < rare.ratio_upper and rare.ratio == pytest.approx(1, abs=0.2)


def test_cells_use_row_exposure_and_rankings_use_rates(sparse_counts):
    y, x, result = sparse_counts
    assert np.corrcoef(result.fitted().mean.t0, x.depth)[0, 1] > 0.95
    rates = result.ranking(over="t0")["mean"]
    assert rates.max() / rates.min() < 1.5 < y.t0.max() / y.t0.min() / 10
    predictions = result.predict(
        ["s0"] * 3, ["t3"] * 3, context={"depth": [None, x.depth.s0, 2 * x.depth.s0]}
    )
    assert predictions["mean"].to_numpy() / result.fitted().mean.t3.s0 == pytest.approx(
        [1, 1, 2], rel=0.03
    )
    with raises_code("invalid_argument", "'depth'"):
        result.predict(["s0"], ["t3"], context={"depth": [0]})


@pytest.mark.parametrize("options", [{"model": "bilinear"}, {"family": "gaussian"}])
def test_exposure_without_log_link_raises(sparse_counts, options):
    with pytest.raises(InputError, match="an exposure"):
        sidefill.fit(*sparse_counts[:2], reading={"exposure": "depth"}, **options)


def test_predict_new_row_uses_new_exposure(sparse_counts):
    y, _, result = sparse_counts
    rates = y.sum() / sparse_counts[1].depth.sum()
    for depth in (0.3, 6):
        new = {"n": {"group": "control", "depth": depth}}
        observed = {"n": (rates[1:12] * depth).round().to_dict()}
        for arguments in ({}, {"observed": observed}):
            predictions = result.predict(["n"], ["t0"], new_rows=new, **arguments)
            assert predictions["mean"][0] == pytest.approx(rates.t0 * depth, rel=0.15)
    with raises_code("missing_covariates", "'depth'"):
        result.predict(["n"], ["t0"], new_rows={"n": {"group": "control"}}, observed=observed)


@pytest.mark.parametrize("by", ["site", "cell", "cell, unlisted"])
def test_completed_uses_cell_exposure(by):
    rng = np.random.default_rng(0)
    species, site = np.divmod(np.arange(300), 12)
    hours = rng.choice([1, 20], 300)[site if by == "site" else slice(None)]
    truth = rng.poisson(hours * rng.lognormal(2, 1, 25)[species] * rng.lognormal(0, 0.1, 300))
    long = pd.DataFrame({"species": species, "site": site, "hours": hours, "count": truth})
    long["count"] = long["count"].mask(is_gap := rng.random(300) < 0.2)
    reading = {"y_columns": ["species", "site", "count"], "exposure": "hours"}
    result = sidefill.fit(
        long if by == "cell" else long.dropna(), reading=reading, seed=1, draws=200
    )
    low, high = (
        entry.sort_index().sort_index(axis=1).to_numpy().ravel()
        for entry in (result.completed().lower, result.completed().upper)
    )
    is_warned = "exposure_unknown" in list_codes(result.verdict)
    assert is_warned == (by == "cell, unlisted")
    assert is_warned or ((low <= truth) & (truth <= high))[is_gap].mean() > 0.85


def test_completed_empty_row_uses_exposure_from_x(sparse_counts):
    y, x, _ = sparse_counts
    result = sidefill.fit(
        y[1:],
        x.assign(depth=x.depth.mask(x.index == "s0", 50)),
        reading={"exposure": "depth"},
        seed=1,
        draws=20,
    )
    assert result.completed().mean.t5.s0 == pytest.approx(50 * y.t5.sum() / x.depth.sum(), rel=0.25)
