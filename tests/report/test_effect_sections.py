"""The effects of covariates, on average, in single entities and over time."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sidefill
from benchmarks.trust.chances import count_discoveries, simulate_community
from sidefill.queries.effects.entity_effects import compute_q_values
from tests.report.support import (
    build_overview,
    fit_quickly,
    get_section,
    read_report_text,
    read_table,
)
from tests.support.options import GAUSSIAN

COUNTS = {"model": "latent", "family": "count", "column_scales": "shared"}


def test_compute_q_values_matches_scipy():
    p_values = np.random.default_rng(0).random((3, 40)).round(2) ** 3
    expected = stats.false_discovery_control(p_values, axis=1)
    assert compute_q_values(p_values) == pytest.approx(expected)


@pytest.mark.slow
def test_column_covariates_do_not_mask_entity_effects():
    y, x, z, effect = simulate_community(0, affected_count=3)
    result, affected = fit_quickly(y, x, z, **COUNTS), sorted(effect.index[effect != 0])
    by_column = result.effects().dropna(subset="column")
    assert set(affected) <= set(by_column.query("is_clear and q_value < 0.1").column)
    for column, actual in by_column.set_index("column").iterrows():
        [name] = actual.covariates
        expected = result.effects(over=column).loc[f"{name}, per unit"]
        assert actual["mean"] == pytest.approx(expected["mean"])
        assert actual.is_clear == expected.is_clear
    overview = build_overview(result)
    text, cells = " ".join(overview.sentences), read_table(overview.sections, "moves")
    assert re.search(r"canopy is higher, values are higher for (sp0[012]\W+(and )?){3}", text)
    assert "No clear effect was found for" in text and not re.search("No clear.*canopy", text)
    assert [cells[id_]["canopy"].text for id_ in affected] == [*"▲▲▲▼▼▼"]


@pytest.mark.slow
def test_entity_effects_with_species_as_rows():
    y, x, z, effect = simulate_community(0, affected_count=2)
    result = fit_quickly(y.T, z, x, **COUNTS)
    assert set(effect.index[effect != 0]) <= set(result.effects().query("q_value < 0.1").row)
    sections = build_overview(result).sections
    assert "sp00" in read_table(sections, "moves")
    assert get_section(sections, "together").title == "Correlations between species"


@pytest.mark.slow
def test_false_discovery_rate_is_controlled():
    counts = pd.DataFrame(count_discoveries((seed, seed % 3)) for seed in range(1, 7)).sum()
    assert counts["true"] >= 8  # of 12 simulated effects
    assert counts["false"] <= 0.15 * counts["true"]


@pytest.mark.slow
def test_ants_report_names_species_affected_by_canopy(real_data, tmp_path):
    result = sidefill.fit(*(real_data / "ants" / f"{name}.csv" for name in "yxz"), seed=2)
    text = read_report_text(result, tmp_path)
    assert re.search("Canopy.cover is higher.*Aphaenogaster.longiceps.*Iridomyrmex.rufon", text)
    assert "are best" not in text and not re.search("No clear effect[^<]*Canopy", text)
    assert sum(map(int, re.findall(r">(\d+)%</td>", text.partition('id="shares"')[2]))) == 100


@pytest.mark.slow
def test_growth_is_described_as_curve_without_ranking():
    rng, ages = np.random.default_rng(0), np.array([1, 2, 4, 6, 9, 12, 15, 18])
    heights = 60 + 40 * np.log(ages) + rng.normal(0, 3, (40, 1)) + rng.normal(0, 1, (40, 8))
    y = pd.DataFrame(heights, columns=[f"age{age}" for age in ages])
    overview = build_overview(fit_quickly(y, z=pd.DataFrame({"age": ages}, y.columns)))
    pattern = r"Values are about (\S+) where age is 1, \S+ at \d+ and (\S+) at 18"
    endpoints = re.match(pattern, overview.sentences[0]).groups()
    assert list(map(float, endpoints)) == pytest.approx([60, 175.6], abs=3)
    assert overview.purpose == "explain" and "highest" not in " ".join(overview.sentences)
    assert all(get_section(overview.sections, id_).pictures for id_ in ("time", "effects"))
    assert build_overview(fit_quickly(y)).sentences[0].endswith("at 18, along a curve.")


@pytest.mark.parametrize("name", ["age", "day"])
@pytest.mark.slow
def test_scatter_along_covariate_is_not_described_as_curve(name):
    rng = np.random.default_rng(0)
    y = 10 + 2 * rng.normal(size=(40, 1)) + 0.5 * rng.normal(size=(40, 4))
    result = fit_quickly(y, pd.DataFrame({name: rng.uniform(20, 70, 40).round(2)}), **GAUSSIAN)
    assert not result.effects().is_clear.any()
    assert "curve" not in " ".join(build_overview(result, purpose="explain").sentences)
