"""Infer the treatments, experimental units and subsamples of designed experiments."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sidefill.ingest.inference.roles.treatments import is_balanced_within
from tests.ingest.designs import (
    ANIMALS,
    DOSES,
    FACTORIAL,
    LATTICE,
    PENS,
    PLANTS,
    PLOTS,
    SEASONS,
    SPLIT_PLOT,
    SQUARE,
    TWO_LEVELS,
    VARIETIES,
    VISITS,
    add_response,
    cross_factors,
    make_labels,
    number_units,
    read_design,
    shuffle_plots,
    summarize_design,
)
from tests.ingest.support import (
    encode_records,
    get_read_error,
    list_answers,
    list_context,
    list_headers,
    read_tables,
    read_with_answer,
    reload_dataset,
)
from tests.support.cases import CASES

DESIGNS = {
    "unnamed_text": (SPLIT_PLOT, "variety | water* | block | -"),
    "main_plots": (
        number_units(SPLIT_PLOT, "mainplot", "block", "water"),
        "variety | water* | block mainplot | -",
    ),
    "unnamed_main_plots": (
        number_units(SPLIT_PLOT, "wp", "block", "water"),
        "variety | water* | block wp | -",
    ),
    "strips": (
        number_units(SPLIT_PLOT, "strip", "block", "variety"),
        "variety | water* | block strip | -",
    ),
    "treatment_before_variety": (
        SPLIT_PLOT.rename(columns={"water": "treatment"}),
        "variety | treatment* | block | -",
    ),
    "unnamed_dose": (DOSES, "gen | loc N* | rep | -"),
    "missing_plots": (DOSES.drop([1, 8, 40]), "gen | loc N* | rep | -"),
    "mistyped_replicate": (
        DOSES.assign(rep=DOSES.rep.mask(DOSES.index == 14, "R3")),
        "gen | loc N* | rep | -",
    ),
    "many_replicates": (
        cross_factors(gen=["a", "b"], seed_rate=[100, 150], rep=9).drop(3),
        "gen | seed_rate* | rep | -",
    ),
    "combination_code": (
        number_units(FACTORIAL, "trt", "A", "B").drop([2, 5, 7, 20, 33]),
        "A* | B* | block | -",
    ),
    "factor_b_is_no_block": (FACTORIAL, "A* | B* | block | -"),
    "plots_are_main_plots": (
        number_units(FACTORIAL, "plot", "block", "A"),
        "A* | B* | block plot | -",
    ),
    "plants": (PLANTS, "variety | - | rep | -"),
    "plants_in_plots": (
        number_units(PLANTS, "plot", "rep", "variety"),
        "variety | - | rep plot | -",
    ),
    "leaves_of_plants": (
        cross_factors(rep=3, variety=VARIETIES, plant=3, leaf=2),
        "variety | - | rep plant | -",
    ),
    "samples": (PLANTS.set_axis(["rep", "trt", "sample"], axis=1), "trt* | - | rep | -"),
    "perennial_plots": (
        PLOTS.merge(cross_factors(year=[2020, 2021]), how="cross"),
        "variety | year | rep plot | -",
    ),
    "annual_plots": (
        SEASONS.assign(plot=100 * SEASONS.rep + shuffle_plots(SEASONS, "year", "rep")),
        "variety | year | rep | -",
    ),
    "numbered_incomplete_blocks": (LATTICE, "gen | - | rep alpha | -"),
    "named_incomplete_blocks": (
        LATTICE.assign(alpha="A" + LATTICE.alpha.astype(str)),
        "gen | - | rep alpha | -",
    ),
    "pens": (PENS, "diet* | - | pen | -"),
    "pens_numbered_anew": (ANIMALS, "diet* | - | pen | -"),
    "unequal_pens": (
        PENS.rename(columns={"diet": "additive"}).drop([3, 17, 18]),
        "additive* | - | pen | -",
    ),
    "unnamed_units": (
        PENS[["diet", "pen"]].set_axis(["medium", "vessel"], axis=1),
        "medium* | - | vessel | -",
    ),
    "animals_in_pens_by_week": (
        PENS.merge(cross_factors(week=3), how="cross"),
        "animal | week | pen | diet*",
    ),
    "pens_by_week": (
        PENS[["diet", "pen"]].drop_duplicates().merge(cross_factors(week=3), how="cross"),
        "diet* | week | pen | -",
    ),
    "repeated_measures": (VISITS, "subject | week | - | treatment*"),
    "unnamed_arm": (VISITS.rename(columns={"treatment": "group"}), "subject | week | - | group*"),
    "unnamed_subjects": (
        VISITS.set_axis(["ozone", "tree", "week"], axis=1),
        "tree | week | - | ozone*",
    ),
    "randomized_clinics": (
        VISITS.assign(clinic=(VISITS.subject + 1) // 2),
        "subject | week | clinic | treatment*",
    ),
    "latin_square": (SQUARE.rename(columns={"trt": "spray"}), "spray* | - | - | -"),
    "crossed_operators": (
        SQUARE.set_axis(["batch", "operator", "formulation"], axis=1),
        "formulation* | - | operator batch | -",
    ),
    "crossover": (SQUARE.set_axis(["cow", "period", "diet"], axis=1), "diet* | - | period cow | -"),
    "two_levels": (TWO_LEVELS, "A* | B* C* D* | - | -"),
    "signs": (TWO_LEVELS.replace({-1: "-", 1: "+"}), "A* | B* C* D* | - | -"),
    "half_fraction": (TWO_LEVELS.assign(E=TWO_LEVELS.prod(axis=1)), "A* | B* C* D* E* | - | -"),
    "run_order": (TWO_LEVELS.assign(run=np.arange(16) * 5 % 16 + 1), "A* | B* C* D* | - | -"),
    "dose_response": (cross_factors(mg=[0, 0.1, 1, 10] * 3), "mg* | - | - | -"),
    "many_entries": (cross_factors(rep=2, trt=make_labels("T", 40)), "trt | - | rep | -"),
    "german": (
        cross_factors(Sorte=VARIETIES, Düngung=[0, 80], Block=3, Pflanze=2),
        "Sorte | Düngung* | Block | -",
    ),
    "spanish": (
        cross_factors(Tratamiento=3, Bloque=4, Corte=2),
        "Tratamiento* | Corte | Bloque | -",
    ),
    "french": (
        cross_factors(Variété=VARIETIES, Azote=[0, 80], Bloc=3),
        "Variété | Azote* | Bloc | -",
    ),
}


@pytest.mark.parametrize(("design", "expected"), DESIGNS.values(), ids=DESIGNS)
def test_design_is_read_without_options(design, expected):
    dataset = read_design(design.sample(frac=1, random_state=0))
    assert summarize_design(dataset) == expected
    assert list_headers(dataset, "value") == ["y"]


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("split-plot-main-plot-error-ignored", "variety | nitrogen* | block mainplot | -"),
        ("plants-in-a-plot-read-as-trials", "variety | - | rep plot | -"),
        ("nitrogen-dose-read-as-a-trait", "gen | loc nitro* | rep | -"),
        ("factorial-effects-too-wide", "gen | sowing* nitro* | rep | -"),
        ("multi-year-too-sure", "variety | year | block | -"),
        ("single-site-trial-read-as-frame", "gen | - | rep | -"),
    ],
)
def test_case_is_read_without_options(case, expected):
    dataset = read_tables((CASES / case / "y.csv").read_bytes())
    assert summarize_design(dataset) == expected and len(list_headers(dataset, "value")) == 1


@pytest.mark.slow
def test_random_scores_are_never_treatments_or_groups():
    rng = np.random.default_rng(0)
    for level_count in [2, 3, 5, 9] * 5:
        scores = rng.integers(1, level_count + 1, len(LATTICE))
        dataset = read_design(LATTICE.assign(lodging=scores))
        assert list_headers(dataset, "value") == ["lodging", "y"]


@pytest.mark.slow
def test_is_balanced_within_rejects_random_assignment():
    """Where scipy's test of independence finds nothing remarkable, there is no design."""
    rng, cells = np.random.default_rng(0), np.arange(60) // 12
    assert is_balanced_within(np.arange(60) % 4, cells)
    for _ in range(50):
        codes = rng.permutation(60) % 4
        p_value = stats.chi2_contingency(pd.crosstab(cells, codes)).pvalue
        assert is_balanced_within(codes, cells) == (p_value > stats.chi2.sf(0.2 * 12, 12))


def test_frame_with_treatment_among_variables_stays_wide():
    frame = cross_factors(treatment=["A", "B"], id=20).assign(id=make_labels("p", 40))
    frame[["age", "weight", "glucose"]] = np.random.default_rng(0).normal(50, 5, (40, 3)).round(1)
    assert read_design(frame).description.reading["y_layout"] == "wide"


def test_continuous_dose_is_covariate():
    doses = np.random.default_rng(1).integers(50, size=len(LATTICE)) / 10
    assert list_context(read_design(LATTICE.assign(dose=doses)))[-1] == ("dose", "covariate")


def test_unnamed_counter_raises_with_treatment_answer():
    content = encode_records(add_response(PLANTS.rename(columns={"plant": "k"})))
    [answer] = [answer for answer in get_read_error(content).answers if "treatment" in answer]
    dataset = read_with_answer(answer, content)
    assert summarize_design(dataset) == "variety | k* | rep | -"


def test_unnamed_treatment_note_offers_sites():
    content = encode_records(add_response(SPLIT_PLOT))
    [answer] = [answer for answer in list_answers(read_tables(content)) if "water" in answer]
    assert summarize_design(read_with_answer(answer, content)) == "variety | water | block | -"


def test_unnamed_factor_with_restarting_grid_is_site():
    design = cross_factors(state=["IA", "NE"], rep=2, variety=VARIETIES)
    design = design.assign(row=design.rep, col=shuffle_plots(design, "state", "rep") + 1)
    assert summarize_design(read_design(design)) == "variety | state | rep | -"


def test_single_treatment_part_has_numeric_order_and_no_covariates():
    design = cross_factors(gen=VARIETIES, dose=["10", "0.5", "1e-3", "2"], rep=2)
    dataset = reload_dataset(read_design(design))
    columns = dataset.description.columns
    [part] = columns.parts
    assert list(map(float, part.levels)) == [0.001, 0.5, 2, 10]
    assert [part.levels[code] for code in part.codes] == columns.ids and dataset.problem.z is None
