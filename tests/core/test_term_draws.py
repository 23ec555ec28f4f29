from dataclasses import replace

import numpy as np
import pytest

from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.membership import build_membership
from sidefill.core.posterior.term_draws import TermDraws
from sidefill.core.terms.groupings import NO_GROUPING, encode_pairs

DRAWS = 4000
SITES = np.array([0, 0, 1, 1, 2])


def build_entities(*levels):
    entities = Entities.from_array(np.zeros((len(levels[0]), 1, 1)))
    return replace(entities, membership=build_membership(np.column_stack(levels)))


ROWS, COLUMNS = build_entities(np.arange(3)), build_entities(np.arange(5), SITES)
EFFECTS = np.random.default_rng(0).normal(size=(3, DRAWS))
BY_SITE = TermDraws(
    "",
    (0, 1),
    encode_pairs(np.array([0, 0, 2]), np.array([0, 1, 1])),
    EFFECTS,
    np.full((1, DRAWS), 2),
    np.zeros(1, int),
)


def compute_table(term, rows, columns):
    i, j = np.divmod(np.arange(len(rows) * len(columns)), len(columns))
    return term.compute_effects(rows, columns, i, j).reshape(len(rows), len(columns), -1)


def test_compute_effects_unobserved_pairs_follow_prior():
    actual = compute_table(BY_SITE, ROWS, COLUMNS)
    assert np.array_equal(actual[[0, 0, 2], [1, 2, 3]], EFFECTS)
    assert np.array_equal(actual[1, 0], actual[1, 1])  # two years of one site
    unobserved = actual[[0, 1, 1, 1, 2, 2], [4, 0, 2, 4, 0, 4]]
    assert np.cov(unobserved) == pytest.approx(4 * np.eye(6), abs=0.3)
    assert np.quantile(unobserved, 0.975) == pytest.approx(2 * 1.96, rel=0.03)


def test_compute_effects_linear_combination_matches_sum_of_cells():
    weights = np.array([[0.1, 0.2, 0.3, 0.15, 0.25]])
    actual = compute_table(BY_SITE, ROWS, COLUMNS.combine_linearly(weights))[:, 0]
    assert actual[0] - weights[0, :4] @ EFFECTS[[0, 0, 1, 1]] == pytest.approx(0, abs=2.5)
    expected = (weights @ compute_table(BY_SITE, ROWS, COLUMNS))[:, 0]
    assert actual.mean(axis=1) == pytest.approx(expected.mean(axis=1))
    assert actual.std(axis=1) == pytest.approx(expected.std(axis=1), rel=0.05)


def test_compute_effects_column_term_cancels_in_row_contrast():
    site_term = BY_SITE._replace(parts=(NO_GROUPING, 1), pairs=np.arange(2), effects=EFFECTS[:2])
    actual = compute_table(site_term, ROWS, COLUMNS)
    assert np.array_equal(actual[0], actual[2]) and actual[0, 4].std() > 1
    assert not compute_table(
        site_term, ROWS.combine_linearly(np.array([[1.0, 0, -1]])), COLUMNS
    ).any()


def test_compute_effects_series_axis_selects_sd_by_row():
    prior_sds = np.tile([[2.0], [1], [3]], DRAWS)
    term = BY_SITE._replace(prior_sds=prior_sds, groups=np.array([1, 2, 1, 0]), series_axis=0)
    actual = compute_table(term, build_entities(np.arange(5)), COLUMNS)[:, 4]
    assert actual.std(axis=1) == pytest.approx([1, 3, 1, 2, 2], rel=0.05)
