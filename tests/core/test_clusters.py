"""Imputations of a clustered data frame keep its variances, and one value for each cluster."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import sidefill
from benchmarks.trust import clusters as benchmark
from sidefill.sklearn import Imputer
from tests.support.cases import CASES
from tests.support.frames import QUICK

CLINICS = CASES / "cluster-variance-lost" / "y.csv"
SCHOOL_COLUMNS = ["budget", "is_rural", "sector"]


def estimate_variances(frames, cluster, predictors):
    models = [
        benchmark.fit_random_intercepts(f.score, f[predictors].assign(one=1), f[cluster])
        for f in frames
    ]
    return np.mean([model[2:] for model in models], axis=0)


def simulate_pupils():
    """Schools 0 to 5 have no school-level value, and school 6 has no score."""
    rng, school = np.random.default_rng(0), np.repeat(np.arange(40), 8)
    is_private, budget, effect = rng.random(40) < 0.5, rng.normal(50, 10, 40), rng.normal(size=40)
    level = (8 * is_private + effect)[school]
    frame = pd.DataFrame(
        {
            "school": school,
            "budget": budget.round(1)[school],
            "is_rural": 1.0 * (budget + rng.normal(0, 5, 40) < 50)[school],
            "sector": np.where(is_private, "private", "state")[school],
            "sex": rng.choice(["female", "male"], 320),
            "passed": 1.0 * (rng.random(320) < special.ndtr(2 * effect[school])),
            "score": (level + rng.normal(size=320)).round(2),
        }
    )
    is_missing = pd.DataFrame(rng.random(frame.shape) < 0.2, columns=frame.columns)
    is_missing.loc[school < 6, SCHOOL_COLUMNS] = is_missing.loc[school == 6, "score"] = True
    return frame, frame.mask(is_missing.assign(school=False))


COMPLETE, INCOMPLETE = simulate_pupils()


@pytest.fixture(scope="module")
def result():
    return sidefill.fit(INCOMPLETE, **QUICK)


def assert_one_value_per_school(frame):
    assert frame.notna().all(axis=None)
    assert (frame.groupby(COMPLETE.school)[SCHOOL_COLUMNS].nunique() == 1).all(axis=None)
    pd.testing.assert_frame_equal(
        frame[SCHOOL_COLUMNS][48:],
        COMPLETE[SCHOOL_COLUMNS][48:],
        check_exact=True,
        check_dtype=False,
    )


def test_fit_random_intercepts_matches_statsmodels():
    frame = pd.read_csv(CLINICS).dropna()
    expected = smf.mixedlm("score ~ dose + beds", frame, groups="clinic").fit()
    predictors = frame[["dose", "beds"]].assign(Intercept=1)
    model = benchmark.fit_random_intercepts(frame.score, predictors, frame.clinic)
    assert model[2:] == pytest.approx([expected.cov_re.iloc[0, 0], expected.scale], rel=0.01)
    assert model.slopes.to_dict() == pytest.approx(expected.fe_params.to_dict(), abs=0.01)
    assert model.slope_variances.beds == pytest.approx(expected.bse.beds**2, rel=0.02)


@pytest.mark.parametrize(
    ("path", "cluster", "predictors", "is_explicit"),
    [
        pytest.param(CLINICS, "clinic", ["dose", "beds"], False, id="cluster-variance-lost"),
        pytest.param(CLINICS, "clinic", ["dose", "beds"], True, id="grouped-imputations-explode"),
        (CASES / "cluster-as-group-fails" / "y.csv", "school", ["sex", "texp"], True),
    ],
)
@pytest.mark.slow
def test_imputations_keep_variances_of_observed_rows(path, cluster, predictors, is_explicit):
    options = {"reading": {"y_layout": "wide", "roles": {cluster: "group"}}, "draws": 25}
    fit, observed = sidefill.fit(path, seed=1, **options if is_explicit else {}), pd.read_csv(path)
    frames = fit.imputations(20)
    assert is_explicit or fit.verdict.trust == "good"
    assert estimate_variances(frames, cluster, predictors) == pytest.approx(
        estimate_variances([observed.dropna()], cluster, predictors), rel=0.1
    )
    for frame in frames:
        assert frame[cluster].astype(int).tolist() == observed[cluster].tolist()
        imputed_sd = frame.score[observed.score.isna().to_numpy()].std()
        assert imputed_sd == pytest.approx(observed.score.std(), rel=0.25)


@pytest.mark.slow
def test_pooled_mixed_models_match_those_before_deletion():
    """The benchmark at a small size. Pairing with the complete frames removes most of the noise."""
    design, scores = benchmark.DESIGNS["clinics"], []
    for seed in range(6):
        frame = benchmark.simulate_frame(rng := np.random.default_rng(seed), design)
        frames = sidefill.impute(
            benchmark.delete_cells(rng, frame), count=5, **QUICK | {"chains": 1}
        )
        scores += [benchmark.analyze_frames(copies, design) for copies in (frames, [frame] * 2)]
    imputed, complete = (pd.DataFrame(scores[start::2]).mean() for start in (0, 1))
    assert (imputed - complete).filter(regex="variance|bias").abs().max() < 0.1
    assert imputed.filter(like="covered").mean() > 0.85


@pytest.mark.slow
def test_cluster_level_columns_have_one_value_per_cluster(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = sidefill.Result.load(tmp_path / "result.npz")
    frames, completed = loaded.imputations(40), loaded.completed()
    for frame in (completed.mean, *frames):
        assert_one_value_per_school(frame)
    assert (completed.sd[SCHOOL_COLUMNS][48:] == 0).all(axis=None)
    assert completed.mean.sector.tolist() == COMPLETE.sector.tolist()  # The scores reveal it.
    budgets = np.array([frame.budget[:48] for frame in frames])
    assert budgets.mean(axis=0) == pytest.approx(completed.mean.budget[:48], abs=1)
    assert budgets.std() == pytest.approx(COMPLETE.budget.std(), rel=0.3)


def test_imputations_unobserved_cluster_draw_effect(result):
    scores = np.array([frame.score[48:56] for frame in result.imputations(40)])
    assert 0.5 < scores.mean(axis=1).std() < 1.5
    assert scores.mean() == pytest.approx(COMPLETE.score[48:56].mean(), abs=1.5)


def test_binary_column_has_cluster_effects(result):
    is_missing = INCOMPLETE.passed.isna()
    errors = (result.completed().mean.passed - COMPLETE.passed)[is_missing]
    assert np.mean(errors**2) < 0.7 * COMPLETE.passed.var()


def test_order_with_row_level_column_keeps_one_value_per_cluster():
    shortfall = np.random.default_rng(0).exponential(3, len(COMPLETE))
    frame = INCOMPLETE[["school", "budget"]].assign(spent=COMPLETE.budget - shortfall)
    [imputed] = sidefill.impute(frame, count=1, **QUICK | {"chains": 1, "draws": 8})
    assert (imputed.groupby("school").budget.nunique() == 1).all()


@pytest.mark.slow
def test_update_adds_rows_to_clusters(result):
    additions = COMPLETE[:1].rename({0: "new"})
    updated = result.update(additions).completed().mean
    assert (updated.budget[:8] == COMPLETE.budget[0]).all()


@pytest.mark.slow
def test_imputer_conditions_on_known_clusters_and_averages_over_new_ones():
    frame = INCOMPLETE.rename(columns={"school": "unit"})
    imputer = Imputer(options=QUICK, roles={"unit": "group"}).fit(frame)
    assert_one_value_per_school(imputer.transform(frame))
    assert_one_value_per_school(imputer.set_params(sample_posterior=True).transform(frame))
    new_rows = COMPLETE.set_axis(frame.columns, axis=1).assign(score=np.nan)
    imputer.set_params(sample_posterior=False)
    known, unknown = (
        np.mean((imputer.transform(rows).score - COMPLETE.score) ** 2)
        for rows in (new_rows, new_rows.assign(unit=99))
    )
    assert known < 1.2 < unknown < 0.3 * COMPLETE.score.var()


@pytest.mark.slow
def test_nested_clusters_and_missing_ids():
    rng, rows = np.random.default_rng(0), np.arange(1500)
    frame = pd.DataFrame({"school": rows // 50, "class_id": rows // 5, "x": rng.normal(size=1500)})
    frame["budget"], frame["size"] = (
        rng.normal(size=30)[rows // 50],
        rng.normal(size=300)[rows // 5],
    )
    frame["score"] = 2 * rng.normal(size=300)[rows // 5] + rng.normal(size=1500)
    incomplete = frame.mask(rng.random(frame.shape) < [0, 0, 0, 0.3, 0.3, 0.3])
    incomplete.loc[:49, "budget"] = incomplete.loc[[700, 900], "class_id"] = np.nan
    frames = sidefill.impute(incomplete, count=3, **QUICK | {"chains": 1, "draws": 8})
    assert frames[0].notna().all(axis=None)
    assert (frames[0].groupby("school").budget.nunique() == 1).all()
    assert (frames[0].drop([700, 900]).groupby("class_id")["size"].nunique() == 1).all()
    assert estimate_variances([f.drop([700, 900]) for f in frames], "class_id", ["x"]) == (
        pytest.approx(estimate_variances([frame], "class_id", ["x"]), rel=0.1)
    )


@pytest.mark.slow
def test_other_model_warns_and_copies_observed_cluster_values():
    with pytest.warns(sidefill.TrustWarning):
        fit = sidefill.fit(INCOMPLETE, **QUICK | {"model": "latent"})
    assert "clusters_as_categories" in [issue.code for issue in fit.issues]
    [frame] = fit.imputations(1)
    assert frame.budget[48:].tolist() == COMPLETE.budget[48:].tolist()
    assert (frame.groupby("school").sector.nunique() == 1).all()


@pytest.mark.slow
def test_collinear_cluster_level_columns_leave_imputations_accurate():
    frame = INCOMPLETE.assign(budget=COMPLETE.budget, centered_budget=COMPLETE.budget - 50)
    errors = (sidefill.impute(frame, **QUICK).score - COMPLETE.score)[frame.score.isna()]
    assert np.median(errors.abs()) < 1  # The residual sd is 1, and the total sd is 4.
