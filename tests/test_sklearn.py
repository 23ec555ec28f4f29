"""`sidefill.sklearn.Imputer`, beside scikit-learn's `SimpleImputer`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from sidefill.fitting.run import fit_dataset
from sidefill.sklearn import Imputer
from tests.support.frames import birds

SHORT_RUN = {"chains": 2, "draws": 60, "warmup": 40}
RNG = np.random.default_rng(0)
FACTORS = RNG.normal(size=(150, 2))
COMPLETE = FACTORS @ RNG.normal(size=(2, 8)) + RNG.normal(0, 0.3, (150, 8))
INCOMPLETE = pd.DataFrame(COMPLETE).add_prefix("f").mask(RNG.random(COMPLETE.shape) < 0.3)


@pytest.mark.slow
def test_passes_estimator_checks():
    options = {"chains": 1, "draws": 8, "warmup": 2, "rank": 2, "outliers": "keep"}
    options |= {"family": "gaussian", "column_scales": "shared"}
    imputer = Imputer(options=options)
    checks = estimator_checks.check_estimator(imputer, on_skip=None)
    assert sum(check["status"] == "passed" for check in checks) > 40
    estimator_checks.check_transformer_get_feature_names_out_pandas("Imputer", imputer)
    with pytest.warns(UserWarning, match="feature names"):  # which this check provokes
        estimator_checks.check_set_output_transform_pandas("Imputer", imputer)


@pytest.mark.slow
def test_transform_of_new_rows_beats_simple_imputer():
    pipeline, baseline = (
        make_pipeline(imputer, Ridge())
        .set_output(transform="pandas")
        .fit(INCOMPLETE[:100], FACTORS[:100, 0])
        for imputer in (Imputer(options=SHORT_RUN, random_state=0), SimpleImputer())
    )
    new = INCOMPLETE[100:]
    assert pipeline.score(new, FACTORS[100:, 0]) > baseline.score(new, FACTORS[100:, 0])
    imputed, mean_imputed = pipeline[0].transform(new), baseline[0].transform(new)
    assert imputed.where(new.notna()).equals(new)
    assert np.std(imputed.to_numpy() - COMPLETE[100:]) < 0.6 * np.std(
        mean_imputed.to_numpy() - COMPLETE[100:]
    )
    assert imputed[7:9].equals(pipeline[0].transform(new[7:9]))


@pytest.mark.slow
def test_transform_projects_impossible_values():
    stars = INCOMPLETE.to_numpy().round().clip(-2, 2) + 3
    imputer = Imputer(
        statistic="median", options=SHORT_RUN | {"family": "ordinal"}, random_state=0
    ).fit(stars)
    too_high, highest, all_missing = imputer.transform(
        [[9, *[np.nan] * 7], [5, *[np.nan] * 7], [np.nan] * 8]
    )
    assert (
        too_high[0] == 9
        and list(too_high[1:]) == list(highest[1:])
        and set(all_missing) <= {2, 3, 4}
    )
    with pytest.raises(ValueError, match="bilinear"):
        Imputer(options={"model": "bilinear"}).fit(stars)


@pytest.mark.parametrize("model", ["latent", "mixture"])
@pytest.mark.slow
def test_transform_imputes_and_samples_categories(model):
    complete, incomplete = birds(140), birds(140, 0.1).assign(tag=[f"b{n}" for n in range(140)])
    imputer = Imputer(options=SHORT_RUN | {"model": model}, random_state=0).fit(incomplete[:100])
    new = incomplete[100:].assign(island=incomplete.island.replace("Yell", "Fetlar"), sex=np.nan)
    imputed = imputer.transform(new)
    assert imputed.notna().all(axis=None) and imputed.where(new.notna())[["island", "tag"]].equals(
        new[["island", "tag"]]
    )
    assert (imputed.species == complete.species[100:]).mean() > 0.9 and {*imputed.ringed} == {
        "Yes",
        "No",
    }
    imputer.set_params(sample_posterior=True)
    first, second = imputer.transform(new), imputer.transform(new)
    assert (first.bill != second.bill).equals(new.bill.isna()) and {*first.sex} == {*complete.sex}


@pytest.mark.slow
def test_object_array_and_ordered_categorical_keep_dtypes():
    frame = birds(gaps=0.1)
    imputed = Imputer(options=SHORT_RUN | {"model": "mixture"}).fit_transform(frame.to_numpy())
    assert imputed.dtype == object and not pd.isna(imputed).any()
    frame["mass"] = pd.cut(frame.mass, 3, labels=["light", "fair", "heavy"])
    imputed = Imputer(options=SHORT_RUN | {"model": "mixture"}).fit_transform(frame)
    assert imputed.dtypes.equals(frame.dtypes) and imputed.notna().all(axis=None)


@pytest.mark.slow
def test_bilinear_winner_is_refitted_as_latent(monkeypatch):
    monkeypatch.setattr(
        "sidefill.sklearn.fit_dataset",
        lambda dataset, options, report: fit_dataset(
            dataset,
            options.model_copy(update={"model": options.model.replace("auto", "bilinear")}),
            report,
        ),
    )
    assert Imputer(options=SHORT_RUN).fit(INCOMPLETE).result_.model == "latent"


SHORT_MIXTURE_RUN = {"model": "mixture", "chains": 2, "draws": 16, "warmup": 10}


@pytest.mark.slow
def test_numeric_categorical_gets_levels():
    dose = pd.Series(pd.Categorical(np.arange(60) % 3 * 10)).mask(np.arange(60) % 7 == 0)
    imputed = Imputer(options=SHORT_MIXTURE_RUN, random_state=0).fit_transform(
        INCOMPLETE[:60].assign(dose=dose)
    )
    assert imputed.dose.dtype == dose.dtype and imputed.notna().all(axis=None)


@pytest.mark.slow
def test_transform_keeps_new_level_of_binary_feature():
    imputer = Imputer(options=SHORT_MIXTURE_RUN, random_state=0).fit(birds(gaps=0.1))
    new = birds()[:3].assign(mass=np.nan, ringed=["maybe", None, "Yes"])
    imputed, all_missing = imputer.transform(new), imputer.transform(new.replace("maybe", None))
    assert imputed.ringed[0] == "maybe" and imputed.ringed[1] in ("Yes", "No")
    assert imputed.mass.notna().all() and imputed.mass.equals(all_missing.mass)
    with pytest.raises(ValueError, match="maybe"):
        imputer.transform(new.assign(bill="maybe"))


MINIMAL_RUN = {"model": "latent", "chains": 1, "draws": 8, "warmup": 4, "outliers": "keep"}


def fit_and_transform(imputer, training, new):
    """Return the output for `new`, and whether the imputer warned about an empty feature."""
    imputer = pickle.loads(pickle.dumps(imputer.fit(training)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        output = imputer.transform(new)
    return output, any("'empty'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("missing_values", [np.nan, -1])
@pytest.mark.parametrize("add_indicator", [False, True])
@pytest.mark.parametrize("keep_empty_features", [False, True])
def test_numeric_output_matches_simple_imputer(missing_values, add_indicator, keep_empty_features):
    frame = INCOMPLETE.iloc[:40, :3].assign(complete=COMPLETE[:40, 3]).astype("float32")
    frame.insert(1, "empty", np.float32("nan"))
    training, new = frame[:30].fillna(missing_values), frame[30:].copy()
    new.loc[30, "empty"], new.loc[31, "complete"] = 3, np.nan
    parameters = {
        "missing_values": missing_values,
        "add_indicator": add_indicator,
        "keep_empty_features": keep_empty_features,
    }
    (output, has_warned), (expected, expects_warning) = (
        fit_and_transform(
            imputer.set_output(transform="pandas"), training, new.fillna(missing_values)
        )
        for imputer in (Imputer(options=MINIMAL_RUN, **parameters), SimpleImputer(**parameters))
    )
    assert has_warned == expects_warning
    is_modelled = new.drop(columns="empty").isna().reindex_like(expected).eq(True)
    assert (output.to_numpy()[is_modelled] != missing_values).all()
    pd.testing.assert_frame_equal(output.mask(is_modelled), expected.mask(is_modelled))
    assert output.notna().all(axis=None)


@pytest.mark.parametrize("keep_empty_features", [False, True])
@pytest.mark.parametrize("missing_values", [np.nan, "?"])
def test_features_outside_model_are_imputed(missing_values, keep_empty_features):
    frame = birds(60, 0.1).assign(
        plan=["basic"] * 55 + [None] * 5,
        empty=np.nan,
        comment=[None, *(f"observed on day {day}" for day in range(59))],
    )
    table = frame if pd.isna(missing_values) else frame.astype(object).fillna(missing_values)
    imputer = Imputer(
        options=SHORT_MIXTURE_RUN,
        missing_values=missing_values,
        add_indicator=True,
        keep_empty_features=keep_empty_features,
    )
    output, has_warned = fit_and_transform(imputer, table, table)
    assert output.notna().all(axis=None) and not output.eq("?").any(axis=None)
    assert list(output) == list(imputer.get_feature_names_out())
    assert {*output.plan} == {"basic"}
    assert has_warned != keep_empty_features
    assert {*output.get("empty", [])} == ({0} if keep_empty_features else set())
    assert output.missingindicator_bill.equals(frame.bill.isna())


def test_text_in_feature_that_was_empty_is_dropped_or_kept():
    training = INCOMPLETE.iloc[:30, :3].assign(empty=None)
    new = training[:2].assign(empty=["text", None])
    output, _ = fit_and_transform(Imputer(options=MINIMAL_RUN), training, new)
    assert output.shape == (2, 3) and np.isfinite(output).all()
    imputer = Imputer(options=MINIMAL_RUN, keep_empty_features=True)
    assert fit_and_transform(imputer, training, new)[0]["empty"].tolist() == ["text", "0"]


@pytest.mark.parametrize(
    ("cells", "expected"), [([np.nan, np.nan], [0, 0]), (["basic", None], ["basic", "basic"])]
)
def test_fit_without_modelled_feature_imputes_constants(cells, expected):
    imputer = Imputer(keep_empty_features=True)
    assert np.ravel(imputer.fit_transform(pd.DataFrame({"only": cells}))).tolist() == expected
    assert imputer.result_ is None


def test_nan_with_other_missing_values_raises():
    for imputer in (Imputer(missing_values=-1), SimpleImputer(missing_values=-1)):
        with pytest.raises(ValueError, match="contains NaN"):
            imputer.fit(INCOMPLETE)
