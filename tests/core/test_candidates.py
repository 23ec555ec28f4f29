"""The candidates and the extreme values that selection finds before any fit."""

import numpy as np
import pytest

from sidefill.core.config import FitConfig, LikelihoodSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.selection.candidates import find_candidates
from sidefill.core.selection.outliers import mask_extreme_values

RNG = np.random.default_rng(0)
Z = 0.7 * RNG.normal(size=(80, 1)) + 0.7 * RNG.normal(size=(80, 6))
RATINGS = np.clip(np.round(3 + 1.2 * Z), 1, 5)
HEIGHTS = np.round(170 + 9 * Z)
COUNTS = RNG.poisson(np.exp(Z))
UNBOUNDED = (-np.inf, np.inf)


def list_candidates(y, covariates=False, **options):
    x, z = (np.ones((size, 1)) if covariates else None for size in y.shape)
    return find_candidates(Problem(Observations.from_matrix(1.0 * y), x, z), FitConfig(**options))


def stack_columns(*tables):
    return np.column_stack([table[:, index] for index, table in enumerate(tables)])


@pytest.mark.parametrize(
    ("y", "family_spec"),
    [
        (Z, ("gaussian", *UNBOUNDED)),
        (HEIGHTS, ("gaussian", *UNBOUNDED)),
        (np.exp(Z), ("positive", *UNBOUNDED)),
        (Z > 1.5, ("binary", *UNBOUNDED)),
        (Z > -9, ("binary", *UNBOUNDED)),
        (RATINGS, ("ordinal", *UNBOUNDED)),
        (RATINGS / 2, ("ordinal", *UNBOUNDED)),
        (RATINGS - 1, ("ordinal", *UNBOUNDED)),
        (np.column_stack([RATINGS - 1, Z[:, 0] > 1.8]), ("ordinal", *UNBOUNDED)),
        (RATINGS - 3, ("ordinal", *UNBOUNDED)),
        (COUNTS, ("count", *UNBOUNDED)),
        (RATINGS[:4, :2], ("gaussian", *UNBOUNDED)),
        (COUNTS[:7], ("count", *UNBOUNDED)),
        (RNG.poisson(0.5, Z.shape), ("count", *UNBOUNDED)),
        (RNG.poisson(np.exp(Z + np.array([5, 4, -2, -2, -1, -3]))), ("count", *UNBOUNDED)),
        (np.minimum(COUNTS * 3 + RNG.integers(0, 3, Z.shape), 20), ("count", -np.inf, 20)),
        (np.clip(Z, -0.5, 1.5), ("gaussian", -0.5, 1.5)),
        (np.maximum(np.exp(Z) - 1, 0), ("positive", 0, np.inf)),
    ],
)
def test_first_candidate_has_expected_shared_family(y, family_spec):
    assert list_candidates(y)[0].likelihood == LikelihoodSpec(family_spec)


@pytest.mark.parametrize(
    ("y", "families"),
    [
        (stack_columns(HEIGHTS, RATINGS, Z > 0), ["gaussian", "ordinal", "binary"]),
        (stack_columns(RATINGS, RATINGS, Z > 0), ["ordinal", "ordinal", "binary"]),
        (stack_columns(COUNTS, COUNTS, Z > 0), ["count", "count", "binary"]),
        (
            stack_columns(np.exp(Z) * 1e9, Z > 0, np.maximum(Z, 0)),
            ["positive", "binary", "positive"],
        ),
        (stack_columns(Z * 1000, Z, Z / 1000), ["gaussian"] * 3),
        (stack_columns(Z, Z, 0 * Z + 0.5), ["gaussian", "gaussian", "ordinal"]),
        (stack_columns(HEIGHTS, Z > 0)[:7], ["gaussian", "binary"]),
        (stack_columns(50 + Z, 50 + Z, RATINGS)[:9], ["gaussian", "gaussian", "ordinal"]),
    ],
)
def test_mixed_columns_get_separate_families(y, families):
    for candidate in list_candidates(y):
        assert candidate.model != "bilinear" and candidate.likelihood.columns
    assert [
        family_spec.family for family_spec in list_candidates(y)[0].likelihood.columns
    ] == families


def test_censored_columns_keep_shared_scale():
    observations = Observations.from_matrix(Z + np.arange(6)).apply_censoring(3, np.inf)
    assert find_candidates(Problem(observations), FitConfig())[0].likelihood.columns is None


@pytest.mark.parametrize(
    ("y", "limits", "family"),
    [(RATINGS, (-np.inf, 5), "ordinal"), (COUNTS, (0, 9), "count"), (COUNTS, (2, 99), "positive")],
)
def test_censoring_keeps_discrete_family_except_at_detection_limit(y, limits, family):
    observations = Observations.from_matrix(1.0 * y).apply_censoring(*limits)
    assert find_candidates(Problem(observations), FitConfig())[0].likelihood == LikelihoodSpec(
        (family, *UNBOUNDED)
    )


def test_bilinear_is_candidate_only_with_both_covariates():
    def list_models(*arguments, **options):
        return [candidate.model for candidate in list_candidates(*arguments, **options)]

    assert list_models(Z, True) == ["bilinear", "latent"]
    assert "bilinear" not in list_models(Z)
    assert list_models(np.exp(Z), True)[0] == "latent"
    for y in (RATINGS, COUNTS, Z > 0, np.maximum(Z, 0)):
        assert "bilinear" not in list_models(y, True)


@pytest.mark.parametrize(
    ("width", "ratio", "are_separate"),
    [(50, 20, [True, False]), (400, 20, [False, True]), (400, 1000, [True])],
)
def test_wide_table_prefers_shared_scale(width, ratio, are_separate):
    y = np.random.default_rng(0).standard_normal((80, width)) * np.geomspace(1, ratio, width)
    candidates = list_candidates(y, model="latent")
    assert [bool(candidate.likelihood.columns) for candidate in candidates] == are_separate


def test_options_narrow_likelihoods():
    [candidate] = list_candidates(
        np.maximum(Z, -0.5), model="latent", censoring="none", bounds=(-2, 9)
    )
    assert candidate.likelihood == LikelihoodSpec(("gaussian", -2, 9))
    family_specs = list_candidates(RATINGS, model="latent", family={1: "count"})[
        0
    ].likelihood.columns
    assert [family_spec.family for family_spec in family_specs[:3]] == [
        "ordinal",
        "count",
        "ordinal",
    ]


def test_mask_extreme_values_flags_isolated_values_only():
    def find_extremes(y):
        return np.flatnonzero(mask_extreme_values(Observations.from_matrix(y))).tolist()

    typo, high_row = HEIGHTS.copy(), HEIGHTS.copy()
    typo[2, 3] *= 10
    high_row[2] *= 10
    assert find_extremes(typo) == [15]
    codes = HEIGHTS[:, :3].copy()
    codes[1, :2] = -99
    assert find_extremes(codes) == [3, 4]
    three_close_values = HEIGHTS.copy()
    three_close_values[:, 0] = np.nan
    three_close_values[:5, 0] = 167.2, 161.4, 177.0, 177.3, 177.1
    assert find_extremes(three_close_values) == []
    for amounts in (np.exp(Z), 1.0 * COUNTS):
        amounts[0, 1] = -0.1
        assert find_extremes(amounts) == [1]
    assert find_extremes(Z - np.sort(Z, axis=None)[1]) == []
    assert (
        find_extremes(high_row)
        == find_extremes(np.exp(2 * Z))
        == find_extremes(1.0 * (Z > 2))
        == []
    )
