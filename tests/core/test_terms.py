import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from harness.field_books import simulate_field_book
from sidefill.core.config import FamilySpec, LikelihoodSpec, ModelSpec
from sidefill.core.data import ContextField, Observations, Problem
from sidefill.core.mcmc.pilot import run_pilot
from sidefill.core.mcmc.sampling import sample_posterior
from sidefill.core.models.interface import AdaptedModel
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext

REFERENCE = Path(__file__).parents[1] / "reference" / "terms.json"


def list_term_names(problem):
    return [term.name for term in build_model_data(problem, ModelSpec()).terms]


def draw_observation_signal(fit, observations):
    signal = np.empty((len(observations), fit.draw_count))
    for indices, cells in fit.on_link_scale.iterate_observations(observations):
        signal[indices] = cells.draws
    return signal


@pytest.mark.slow
def test_trial_with_all_terms_matches_numpyro():
    problem, reference = (
        simulate_field_book(np.random.default_rng(0), "positive"),
        json.loads(REFERENCE.read_text()),
    )
    assert problem.observations.values == pytest.approx(reference["values"], abs=1e-4)
    spec = ModelSpec(likelihood=LikelihoodSpec(FamilySpec("positive")), rank=1, draws=4000)
    fit = Predictive(
        sample_posterior(
            RunContext(), AdaptedModel(build_model_data(problem, spec), spec)
        ).posterior
    )
    cells = fit.draw_signal(fit.get_entities(0), fit.get_entities(1)).reshape(-1, fit.draw_count)
    for name, draws in (
        ("cells", cells),
        ("plots", draw_observation_signal(fit, problem.observations)),
    ):
        mean, sd = np.array(reference[name])
        scores = (draws.mean(axis=1) - mean) / sd
        assert np.sqrt(np.mean(scores**2)) < 0.05 and np.abs(scores).max() < 0.15
        assert draws.std(axis=1) == pytest.approx(sd, rel=0.1)


def test_build_terms_follows_design():
    problem = simulate_field_book(np.random.default_rng(0))
    signal = ["cell", "row × site", "row × year"]
    plots = ["rep", "block", "row", "col", "surface", "stand", "stand"]
    assert list_term_names(problem) == signal + plots
    observations = problem.observations
    one_replicate = problem.select_subset(observations.context[:, 0] == 0)
    assert list_term_names(one_replicate) == signal[1:] + plots[1:]
    assert list_term_names(Problem(observations.pool_replicates()[0])) == []


def test_build_terms_seasons_add_persistent_plots():
    names = list_term_names(simulate_field_book(np.random.default_rng(0), year_kind="time"))
    assert names[3:6] == ["rep", "block", "row × rep"]


def test_build_terms_pooled_years_add_row_interaction():
    problem = simulate_field_book(np.random.default_rng(0))
    observations = problem.observations
    site, year = np.divmod(observations.columns, 2)
    pooled = Observations.from_arrays(
        observations.rows, site, observations.values, (12, 2), context=1.0 * year[:, None]
    )
    assert list_term_names(Problem(pooled, fields=(ContextField("year", "group", True),))) == [
        "cell",
        "year",
        "row × year",
    ]


@pytest.mark.parametrize(
    "encoding", ["within replicates", "metres", "one dimension", "with missing"]
)
def test_surface_fits_any_position_encoding(encoding):
    rng = np.random.default_rng(0)
    plot = np.arange(400)
    rep, down, across = plot // 200, plot % 200 // 20, plot % 20
    soil = np.sin(across / 3 + 2 * rep) + (encoding != "one dimension") * np.cos(down / 2)
    if encoding != "within replicates":
        down, soil = down + 10 * rep, soil - np.sin(across / 3 + 2 * rep) + np.sin(across / 3)
    context = np.column_stack([rep, across, down]).astype(float)
    if encoding == "metres":
        context[:, 1:] = 5e5 + context[:, 1:] * [1.5, 7] + rng.normal(0, 0.1, (400, 2))
    if encoding == "with missing":
        context[::17, 1] = np.nan
    fields = (
        ContextField("rep", "group", True),
        ContextField("col", "position"),
        ContextField("row", "position"),
    )
    fields = fields[: 2 if encoding == "one dimension" else 3]
    rows, values = rng.permutation(plot % 100), soil + rng.normal(0, 0.3, 400)
    observations = Observations.from_arrays(
        rows, 0 * plot, values, (100, 1), context=context[:, : len(fields)]
    )
    fit = run_pilot(RunContext(), Problem(observations, fields=fields), ModelSpec(rank=1))
    assert np.std(
        draw_observation_signal(fit, observations).mean(axis=1) - observations.values
    ) == pytest.approx(0.29, abs=0.06)
    assert np.std(fit.compute_means(fit.get_entities(0), fit.get_entities(1))) < 0.1


def test_iterate_tiles_separate_scales_match_pairs():
    problem = simulate_field_book(np.random.default_rng(0), "positive")
    families = FamilySpec("positive"), FamilySpec("gaussian")
    spec = ModelSpec(rank=2, likelihood=LikelihoodSpec(families[0], 2 * families))
    fit = run_pilot(RunContext(), problem, spec)
    rows, columns = fit.get_entities(0), fit.get_entities(1)
    row_indices, column_indices = np.indices((len(rows), len(columns))).reshape(2, -1)
    expected = np.empty((len(row_indices), fit.draw_count))
    for indices, cells in fit.iterate_pairs(rows[row_indices], columns[column_indices]):
        expected[indices] = cells.draw_means()
    actual = fit.draw_means(rows, columns).reshape(expected.shape)
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-4)


def test_unneeded_terms_do_not_degrade_accuracy():
    rng = np.random.default_rng(0)
    problem = simulate_field_book(rng, varieties=60)
    observations, truth = problem.observations, rng.normal(size=(60, 1)) + rng.normal(size=4)
    observations = replace(
        observations, values=truth[observations.indices] + rng.normal(0, 0.5, len(observations))
    )
    fits = (
        run_pilot(RunContext(), variant, ModelSpec(rank=2))
        for variant in (
            replace(problem, observations=observations),
            Problem(replace(observations, context=None)),
        )
    )
    error_with_terms, error_without_terms = (
        np.std(variant.compute_means(variant.get_entities(0), variant.get_entities(1)) - truth)
        for variant in fits
    )
    assert error_with_terms < 1.1 * error_without_terms
