"""The decomposition of the variance."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidefill.report.sections.variance import apportion_total, build_variance_sections
from tests.report.support import fit_quickly, read_table
from tests.support.cases import CASES


@given(st.lists(st.floats(1e-6, 1), min_size=1, max_size=8), st.integers(0, 100))
def test_apportion_total_keeps_sum_and_rounds_to_neighbour(weights, total):
    parts = apportion_total(weights, total)
    assert sum(parts) == total
    assert np.abs(parts - total * np.array(weights) / sum(weights)).max() <= 1


@pytest.mark.slow
def test_spatial_trend_and_residual_sum_to_noise():
    plots = pd.read_csv(CASES / "variance-part-exceeds-its-whole" / "y.csv")
    roles = {"gen": "row", "rep": "column", "row": "position", "yield": "value"}
    findings = fit_quickly(plots, reading={"roles": roles})._findings
    effects = findings.effects
    parts = effects.terms["surface"].mean + effects.terms["residual"].mean
    assert parts == pytest.approx(effects.shares.noise.mean)
    table = read_table(build_variance_sections(findings), "shares")
    percentages = {
        name: int(row["Share"].text.replace("under 1", "0")[:-1]) for name, row in table.items()
    }
    assert sum(percentages.values()) == 100
    assert 0 < percentages["Residual error"] < percentages["Spatial trend"]


def test_cell_term_does_not_exceed_interaction():
    """The cell effects' population variance exceeds what is left of them in a 3 × 3 table."""
    rng = np.random.default_rng(0)
    plots = pd.MultiIndex.from_product([[*"abc"], [*"xyz"], range(4)], names=["gen", "loc", "rep"])
    values = rng.normal(size=9).repeat(4) + rng.normal(0, 0.1, 36)
    result = fit_quickly(pd.DataFrame({"yield": values}, plots).reset_index(), model="latent")
    attributes = result.effects().attrs
    assert 0 < attributes["terms"]["cell"]["mean"] <= attributes["shares"]["interaction"]["mean"]
