"""Categorical columns inform the numeric ones under the latent and bilinear models."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.serialization.fit_codec import decode_fit, encode_fit
from sidefill.sklearn import Imputer

SHORT = {"seed": 1, "chains": 2, "draws": 40, "family": "gaussian"}
SPECIES = np.array(["auk", "skua", "tern"])
MASSES = np.array([7.0, 10.0, 4.0])
UNMEASURED = slice(0, 6)
pytestmark = pytest.mark.slow


def simulate_frame(row_count, column_count, seed=0):
    """The species shifts only `mass`, whose sd within a species is 0.5. Return it with X."""
    rng = np.random.default_rng(seed)
    species, x = np.arange(row_count) % 3, rng.normal(size=(row_count, 2))
    values = (x + rng.normal(0, 0.3, x.shape)) @ rng.normal(size=(2, column_count))
    frame = pd.DataFrame(7 + values + rng.normal(0, 0.3, values.shape)).add_prefix("m")
    frame["mass"] = MASSES[species] + rng.normal(0, 0.5, row_count)
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    frame.iloc[UNMEASURED] = np.nan
    frame["species"] = SPECIES[species]
    frame["observer"] = rng.choice(["ann", "bo", "cy", "di"], row_count)
    index = [f"bird{row}" for row in range(row_count)]
    return frame.set_axis(index), pd.DataFrame(x, index, ["age", "depth"])


@pytest.fixture(scope="module")
def latent_result():
    return sidefill.fit(simulate_frame(45, 4)[0], model="latent", **SHORT)


@pytest.mark.parametrize(
    ("shape", "has_x", "options"),
    [
        ((30, 3), False, {}),
        ((36, 20), False, {"model": "latent"}),
        ((45, 4), True, {"model": "latent", "covariates": "kernel"}),
        ((45, 4), False, {"model": "bilinear"}),
        ((45, 4), True, {"model": "bilinear"}),
        ((45, 4), True, {"method": "mala", "precondition": False, "draws": 200}),
    ],
)
def test_completed_row_with_only_categories_gets_group_mean(shape, has_x, options):
    frame, x = simulate_frame(*shape)
    result = sidefill.fit(frame, x if has_x else None, **SHORT | options)
    expected = np.tile(MASSES, 2)
    assert result.completed().mean.mass[UNMEASURED].to_numpy() == pytest.approx(expected, abs=0.9)
    imputations = [table.mass[UNMEASURED] for table in result.imputations(20)]
    assert np.mean(imputations, axis=0) == pytest.approx(expected, abs=1.1)


@pytest.mark.parametrize("model", ["latent", "bilinear"])
@pytest.mark.parametrize("unit", [1, 1000])
def test_categories_are_used_with_unstandardized_covariates(model, unit):
    frame, x = simulate_frame(45, 4)
    result = sidefill.fit(frame, unit * x, model=model, standardize=False, **SHORT)
    actual = result.completed().mean.mass[UNMEASURED].to_numpy()
    assert actual == pytest.approx(np.tile(MASSES, 2), abs=0.9)


@pytest.mark.parametrize("observed", [{"observer": "bo"}, {"observer": "bo", "m0": 7.0}])
def test_bilinear_with_fewer_features_than_columns_widens_missing_category(observed):
    """The sampler transposes such a problem."""
    frame, x = simulate_frame(150, 12)
    result = sidefill.fit(frame, x, model="bilinear", **SHORT)
    new_rows = pd.DataFrame({"age": 0.0, "depth": 0.0}, ["new"])
    actual = result.predict(["new"], ["mass"], new_rows=new_rows, observed={"new": observed})
    assert actual["sd"].item() == pytest.approx(np.hypot(MASSES.std(), 0.5), rel=0.2)


def test_predict_new_row_uses_category(latent_result):
    observed = {name: {"species": name} for name in SPECIES} | {"mixed": {"m0": 7.0}, "blank": {}}
    observed["tern"]["m0"] = 7.0
    restored = pickle.loads(pickle.dumps(latent_result))
    actual = restored.predict(list(observed), ["mass"] * 5, observed=observed)
    assert actual["mean"].to_numpy() == pytest.approx([*MASSES, 7, 7], abs=0.7)
    assert (actual["sd"][:3] < 1).all()
    assert actual["sd"][3:].to_numpy() == pytest.approx(np.hypot(MASSES.std(), 0.5), rel=0.2)


@pytest.mark.parametrize("sample_posterior", [False, True])
def test_imputer_transform_uses_categories(sample_posterior):
    frame = simulate_frame(45, 4)[0]
    options = SHORT | {"model": "latent"}
    imputer = Imputer(options=options, sample_posterior=sample_posterior, random_state=0)
    new = pd.concat([frame[:3]] * 20, ignore_index=True)
    actual = imputer.fit(frame).transform(new).groupby("species").mass.mean()
    assert actual[SPECIES].to_numpy() == pytest.approx(MASSES, abs=0.7)


def test_imputations_missing_category_agrees_with_imputed_numbers():
    frame = simulate_frame(90, 3)[0]
    frame.loc[frame.index[6:24], ["species", "mass"]] = np.nan
    result = sidefill.fit(frame, model="latent", **SHORT)
    imputed = pd.concat([table[6:24] for table in result.imputations(80)])
    assert imputed.mass.std() == pytest.approx(np.hypot(MASSES.std(), 0.5), rel=0.3)
    means = imputed.groupby("species").mass.mean()
    assert means.tern + 0.8 < means.auk < means.skua - 0.8  # Independent draws give 7 ± 0.25.


def test_imputations_irrelevant_category_keeps_accuracy_and_bounds():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30)) + rng.normal(0, 0.2, (40, 30))
    truth = truth.clip(-3, 3)
    is_missing = rng.random(truth.shape) < 0.3
    frame = pd.DataFrame(np.where(is_missing, np.nan, truth)).add_prefix("m")
    errors = []
    for y in (frame, frame.assign(species=rng.choice(SPECIES, 40))):
        result = sidefill.fit(y, model="latent", bounds=[-3, 3], **SHORT)
        draws = np.array([table[frame.columns] for table in result.imputations(10)])
        assert np.abs(draws).max() <= 3
        errors.append((draws - truth)[:, is_missing].std())
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_coefficients_are_marginal_over_categories():
    """`age` affects `mass` only through the species."""
    frame, x = simulate_frame(120, 3)
    x["age"] = np.tile(MASSES, 40) + np.random.default_rng(1).normal(0, 2, 120)
    rows = frame.mass.notna()
    expected = np.polyfit(x.age[rows], frame.mass[rows], 1)[0]
    result = sidefill.fit(frame, x, model="latent", covariates="linear", **SHORT)
    assert result.coefficients().mean.mass["age"] == pytest.approx(expected, rel=0.1)


def test_decode_format_3_imputes_numbers_from_category_fit(latent_result):
    metadata, arrays = encode_fit(latent_result._fit)
    assert not decode_fit(metadata | {"format": 4}, arrays).category_fit_imputes_numbers
    del metadata["word_fit_categories_only"]
    metadata, arrays = encode_fit(decode_fit(metadata | {"format": 3}, arrays))
    assert decode_fit(metadata | {"format": 4}, arrays).category_fit_imputes_numbers


@pytest.mark.parametrize(
    ("model", "row_count", "has_x"),
    [("latent", 150, False), ("latent", 1100, False), ("bilinear", 150, True)],
)
def test_intervals_cover_rows_with_missing_category(model, row_count, has_x):
    """With 1,100 rows, more than 500 have no species, so they get no features of their own."""
    frame, x = simulate_frame(row_count, 8)
    truth = frame.mass[1::2].dropna()
    frame.loc[frame.index[1::2], ["species", "mass"]] = np.nan
    result = sidefill.fit(frame, x if has_x else None, model=model, **SHORT)
    result = pickle.loads(pickle.dumps(result))
    completed = result.completed()
    lower, upper = completed.lower.mass[truth.index], completed.upper.mass[truth.index]
    assert truth.between(lower, upper).mean() >= 0.92
    expected_sd = np.hypot(MASSES.std(), 0.5)
    predicted = result.predict(list(truth.index), ["mass"] * len(truth))
    assert 0.9 < predicted["sd"].mean() / expected_sd < 1.3
    imputed = [table.mass[truth.index] for table in result.imputations(10)]
    assert 0.9 < np.std(imputed, axis=0, ddof=1).mean() / expected_sd < 1.3


@pytest.mark.parametrize(
    ("row_count", "standardize", "expected"),
    [(45, True, False), (45, False, False), (520, True, True)],
)
def test_bilinear_reports_ignored_categories(row_count, standardize, expected):
    frame = simulate_frame(row_count, 3)[0]
    result = sidefill.fit(frame, model="bilinear", standardize=standardize, **SHORT)
    assert ("categories_ignored" in {issue.code for issue in result.issues}) == expected
