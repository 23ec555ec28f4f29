import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import sidefill
from harness.jobs import ROOT
from tests.support.issues import get_issue
from tests.support.options import GAUSSIAN, LATENT_GAUSSIAN

pytestmark = pytest.mark.slow

QUICK = {"chains": 2, "draws": 200, "seed": 1}


@pytest.mark.parametrize("model", ["auto", "bilinear"])
def test_effects_two_levels_give_one_difference(model):
    case = ROOT / "tests" / "cases" / "category-effect"
    effects = sidefill.fit(case / "y.csv", case / "x.csv", model=model, seed=1).effects()
    assert list(effects.index) == ["trt: treated − control"]
    assert effects.lower.item() < 10 < effects.upper.item() < effects.lower.item() + 0.6


def test_effects_use_original_units_and_list_main_effects_first():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {
            "dose": rng.uniform(0, 200, 120),
            "kind": rng.choice(["a", "b", "placebo"], 120),
            "idle": rng.normal(size=120),
        }
    )
    z = pd.DataFrame({"heat": rng.normal(20, 4, 25)})
    dose, heat = (part.to_numpy() - part.mean() for part in (x.dose, z.heat))
    rows = (
        0.03 * dose + 2 * (x.kind == "a").to_numpy() + (random_effects := rng.normal(size=120) / 2)
    )
    signal = 50 + rows[:, None] + 0.25 * heat + 0.01 * np.outer(dose, heat)
    y = signal + rng.normal(size=signal.shape)
    effects = sidefill.fit(y, x, z, **QUICK, **LATENT_GAUSSIAN).effects(level=0.995)
    expected = {
        "dose, per unit": 0.03,
        "heat, per unit": 0.25,
        "kind: a − placebo": 2,
        "kind: b − placebo": 0,
        "idle, per unit": 0,
        "dose, per unit × heat, per unit": 0.01,
    }
    assert list(effects.index[[0, -1]]) == [*expected][::5] and len(effects) == len(expected)
    for label, value in expected.items():
        assert effects.lower[label] < value < effects.upper[label]
    assert effects["mean"].iloc[-1] == pytest.approx(0.01, rel=0.05)
    shares = {name: part["mean"] for name, part in effects.attrs["shares"].items()}
    parts = rows.var(), (0.25 * heat).var(), (0.01 * np.outer(dose, heat)).var(), 1
    assert list(shares.values()) == pytest.approx(
        np.append(parts, sum(parts) - 1 - random_effects.var()) / sum(parts), abs=0.02
    )


def test_effects_nonlinear_covariate_with_zero_slope_has_curve():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"small": rng.normal(size=150), "ph": np.linspace(4, 10, 150)})
    y = (20 - (x.ph - 7) ** 2 + 0.3 * x.small).to_numpy()[:, None] + rng.normal(size=(150, 5))
    effects = sidefill.fit(y, x, **QUICK, **GAUSSIAN).effects()
    curve = effects.curve.iloc[0]
    assert effects.index[0] == "ph, per unit" and abs(effects["mean"].iloc[0]) < 0.1
    assert curve["mean"].to_numpy() == pytest.approx(
        20 - (curve.index.to_numpy() - 7) ** 2, abs=0.6
    )


def test_effects_binary_family_gives_probability_difference():
    rng = np.random.default_rng(0)
    treated = np.arange(200) % 2
    base = rng.normal(size=(200, 1)) / 2 + np.linspace(-2, 0.5, 12)
    y = 1 * (base + treated[:, None] + rng.normal(size=base.shape) > 0)
    x = pd.DataFrame({"arm": np.array(["control", "drug"])[treated]})
    effects = sidefill.fit(y, x, model="latent", family="binary", **QUICK).effects()
    expected = (special.ndtr(base + 1) - special.ndtr(base)).mean()
    assert len(effects) == 1 and effects["mean"].item() == pytest.approx(expected, abs=0.05)


def test_effects_separate_scales_use_column_units():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(size=80)})
    y = (np.outer(x.age, [2, -1, 0, 0, 0]) + rng.normal(size=(80, 5))) * [1000, 0.1, 1, 1, 1]
    result = sidefill.fit(y, x, column_scales="separate", family="gaussian", **QUICK)
    effects = result.effects()
    assert list(effects.column[:2]) == ["0", "1"]
    assert list(effects["mean"][:2]) == pytest.approx([2000, -0.1], rel=0.25)
    assert result.effects(over=1)["mean"].item() == pytest.approx(effects["mean"].iloc[1])


@pytest.mark.parametrize("centre", ["columns", "both"])
def test_patterns_match_svd_without_sign_flips(centre):
    rng = np.random.default_rng(0)
    signal = 7 + rng.normal(size=12) + rng.normal(size=(50, 2)) * [3, 1] @ rng.normal(size=(2, 12))
    result = sidefill.fit(
        signal + 0.2 * rng.normal(size=signal.shape),
        family="gaussian",
        column_scales="shared",
        **QUICK,
    )
    centred = result.fitted().mean.pipe(lambda mean: mean - mean.mean())
    centred = centred.sub(centred.mean(axis=1) * (centre == "both"), axis=0).to_numpy()
    left, values, right = linalg.svd(centred, full_matrices=False)
    biplot = result.patterns(centre=centre)
    product = (biplot.rows.mean @ biplot.columns.mean.T).to_numpy()
    assert product == pytest.approx(left[:, :2] * values[:2] @ right[:2], abs=1e-3)
    assert biplot.shares.to_numpy() == pytest.approx(values[:2] ** 2 / (values**2).sum(), abs=1e-4)
    assert (biplot.rows.sd.max() < 0.15 * biplot.rows.mean.std()).all()


def test_effects_many_levels_keep_rare_influential_level():
    rng = np.random.default_rng(0)
    kinds = np.repeat([f"k{number:02}" for number in range(20)], [8] * 19 + [4])
    y = 5 * (kinds == "k19")[:, None] + rng.normal(size=(len(kinds), 6))
    effects = sidefill.fit(y, pd.DataFrame({"kind": kinds}), **QUICK, **GAUSSIAN).effects()
    assert effects.index[0] == "kind: k19 − k00"
    assert effects["mean"].iloc[0] == pytest.approx(5, abs=1)
    assert "'kind' has 20 levels" in get_issue(effects, "levels_omitted").message


def test_effects_slope_ignores_fast_oscillation():
    rng, day = np.random.default_rng(0), np.arange(160.0)
    wave = np.cos(2 * np.pi * day / 18)
    y = wave + rng.normal(size=(20, 1)) + rng.normal(0, 0.3, (20, 160))
    result = sidefill.fit(y, z=day[None], covariates="kernel", seed=1, draws=150, **GAUSSIAN)
    effect = result.effects().iloc[0]
    assert effect["mean"] == pytest.approx(np.polyfit(day, wave, 1)[0], abs=0.002)
    assert np.corrcoef(effect.curve["mean"], wave[effect.curve.index.astype(int)])[0, 1] > 0.9


def test_effects_count_curve_is_nonnegative():
    rng = np.random.default_rng(0)
    x, slopes = rng.uniform(-2, 2, (80, 1)), np.append(2.5, rng.normal(0, 0.2, 7))
    y = rng.poisson(np.exp(x * slopes + rng.normal(0, 0.5, (80, 1))))
    curve = (
        sidefill.fit(y, x, family="count", column_scales="shared", seed=1, draws=150)
        .effects(over=0)
        .curve.iloc[0]
    )
    assert curve.lower.min() >= 0 and curve["mean"].iloc[0] < 0.5 and curve["mean"].iloc[-1] > 50
