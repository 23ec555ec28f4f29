"""`sidefill.impute` imputes the missing cells of a frame, and changes nothing else."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pytest

import sidefill
from sidefill.assessment.verdict import assess_fit
from tests.exports.support import (
    COMPLETE,
    INCOMPLETE,
    IS_MISSING,
    assert_only_missing_cells_changed,
)
from tests.support.frames import QUICK, birds
from tests.support.issues import raises_code


def test_impute_mixed_frame_is_accurate_and_keeps_input():
    original = INCOMPLETE.copy()
    imputed = sidefill.impute(INCOMPLETE, **QUICK)
    assert_only_missing_cells_changed(imputed, original)
    assert INCOMPLETE.equals(original) and imputed.dtypes.equals(INCOMPLETE.dtypes)
    assert (imputed.species == COMPLETE.species).mean() > 0.97 and {*imputed.ringed} == {
        "Yes",
        "No",
    }
    assert (imputed.bill - COMPLETE.bill)[INCOMPLETE.bill.isna()].abs().median() < 2


@pytest.mark.slow
def test_impute_keeps_dtypes_that_can_hold_imputations():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(COMPLETE.mass // 10, "D")
    columns = {
        "integer": COMPLETE.mass.astype("Int16"),
        "arrow": COMPLETE.mass.astype("int64[pyarrow]") // 3,
        "float32": COMPLETE.bill.astype("float32") ** 2,
        "flag": (COMPLETE.bill > 40).astype("boolean"),
        "object": (COMPLETE.bill > 31).astype(object),
        "category": COMPLETE.species.astype("category"),
        "text": COMPLETE.island.astype("string"),
        "code": (COMPLETE.mass // 300 * 10).astype(int).astype("category"),
        "size": pd.cut(COMPLETE.bill, 3, labels=["s", "m", "l"]),
        "interval": pd.cut(COMPLETE.mass, 4),
        "day": days,
        "timestamp": days.dt.tz_localize("Europe/Oslo"),
        "duration": days - days.min(),
    }
    frame = (
        pd.DataFrame(columns)
        .apply(lambda column: column.mask(IS_MISSING))
        .assign(bill=COMPLETE.bill)
    )
    imputed = sidefill.impute(frame, statistic="median", **QUICK)
    assert_only_missing_cells_changed(imputed, frame)
    assert imputed.dtypes.equals(frame.dtypes) and {*map(type, imputed["object"])} == {bool}
    assert (imputed.day - days).abs().median() < pd.Timedelta(days=9)
    means = sidefill.impute(frame[["integer", "arrow", "bill"]], **QUICK)
    assert list(map(str, means.dtypes)) == ["Float64", "double[pyarrow]", "float64"]


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        (["same"] * 89 + ["Total"], ["a", "a", "", None, 0, "Mean"]),
        (pd.MultiIndex.from_product([range(45), ["u", "u"]]), pd.RangeIndex(6)),
        (pd.date_range("2020", periods=90), pd.MultiIndex.from_product([["u", "v"], [1, 2, 3]])),
    ],
)
def test_impute_accepts_any_index_and_column_labels(index, columns):
    frame = INCOMPLETE.set_axis(index).set_axis(columns, axis=1)
    assert_only_missing_cells_changed(sidefill.impute(frame, **QUICK), frame)


@pytest.mark.slow
def test_impute_treats_only_declared_codes_as_missing():
    frame = INCOMPLETE.assign(
        mass=INCOMPLETE.mass.mask(IS_MISSING, -999), sex=INCOMPLETE.sex.replace("male", "NA")
    )
    assert_only_missing_cells_changed(sidefill.impute(frame, **QUICK), frame)
    assert sidefill.impute(frame, reading={"missing": [-999]}, **QUICK).mass.min() > 0


@pytest.mark.slow
def test_impute_skips_ids_and_free_text():
    comment = pd.Series([f"seen on day {n}" for n in range(90)]).mask(IS_MISSING)
    frame = INCOMPLETE.assign(id=range(90), comment=comment, empty=np.nan)
    with pytest.warns(UserWarning, match="'comment', 'empty'"):
        imputed = sidefill.impute(frame, **QUICK)
    assert imputed.iloc[:, 6:].equals(frame.iloc[:, 6:]) and "comment" in str(
        imputed.attrs["notes"]
    )
    assert imputed.iloc[:, :6].equals(sidefill.impute(INCOMPLETE, **QUICK))


@pytest.mark.slow
def test_impute_count_gives_distinct_reproducible_draws():
    first, second = sidefill.impute(INCOMPLETE, count=2, **QUICK)
    assert_only_missing_cells_changed(first, INCOMPLETE)
    assert (first.bill != second.bill).equals(INCOMPLETE.bill.isna()) and not (first.mass % 1).any()
    assert first.equals(sidefill.impute(INCOMPLETE, count=2, **QUICK)[0])


@pytest.mark.slow
def test_impute_polars_frame_keeps_schema():
    dtypes = {"species": polars.Categorical, "island": polars.Enum(["Yell", "Unst"])}
    frame = polars.from_pandas(INCOMPLETE).cast(dtypes | {"mass": polars.UInt16})
    frame = frame.with_columns(
        flag=polars.col("ringed") == "Yes",
        day=polars.Series(
            [
                None if is_missing else date(2024, 1, 1 + n % 28)
                for n, is_missing in enumerate(IS_MISSING)
            ]
        ),
        price=polars.Series(
            [None if is_missing else Decimal(n) / 4 for n, is_missing in enumerate(IS_MISSING)]
        ),
        nan=polars.Series(np.where(IS_MISSING, np.nan, COMPLETE.bill**2)),
    )
    imputed = sidefill.impute(frame, statistic="median", **QUICK)
    assert imputed.schema == frame.schema and not imputed.to_pandas().isna().any(axis=None)
    assert_only_missing_cells_changed(imputed.to_pandas(), frame.to_pandas())
    assert sidefill.impute(frame, **QUICK).schema["mass"] == polars.Float64


def test_impute_complete_frame_is_unchanged():
    assert (
        sidefill.impute(COMPLETE).equals(COMPLETE) and len(sidefill.impute(COMPLETE, count=3)) == 3
    )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (np.ones((3, 2)), {}, "not a ndarray"),
        (INCOMPLETE[:0], {}, "empty"),
        (INCOMPLETE, {"statistic": "mode"}, "'mode'"),
        (INCOMPLETE, {"count": 0}, "count"),
        (INCOMPLETE, {"reading": {"y_layout": "long"}}, "'y_layout' do not apply"),
        (INCOMPLETE, {"reading": {"categories": ["sxe"]}}, "'sxe'"),
        (
            COMPLETE.assign(mass=COMPLETE.mass.astype(object).mask(IS_MISSING, "?")),
            {},
            "row 4, column 'mass'",
        ),
    ],
)
def test_impute_invalid_input_raises(frame, options, message):
    with pytest.raises(sidefill.InputError, match=message):
        sidefill.impute(frame, **options)


@pytest.mark.slow
def test_impute_warns_about_outlier_despite_good_verdict(monkeypatch):
    def assess_as_good(*arguments):
        return assess_fit(*arguments).model_copy(update={"trust": "good"})

    # So short a fit does not converge.
    monkeypatch.setattr("sidefill.fitting.run.assess_fit", assess_as_good)
    frame = INCOMPLETE.assign(bill=INCOMPLETE.bill.mask(INCOMPLETE.index == 5, -999))
    with pytest.warns(UserWarning, match="-999") as caught:
        imputed = sidefill.impute(frame, **QUICK)
    assert [warning.filename for warning in caught] == [__file__]
    assert imputed.bill[5] == -999 and "-999" in str(imputed.attrs["notes"])


def test_impute_complete_frame_checks_options():
    assert sidefill.impute(COMPLETE).equals(COMPLETE)
    with raises_code("unknown_column", match="'zz'"):
        sidefill.impute(COMPLETE, family={"zz": "count"})


def test_impute_keeps_resolution_of_short_durations():
    durations = pd.to_timedelta(COMPLETE.mass // 5 + 200, "ms")
    frame = COMPLETE[["bill", "species"]].assign(latency=durations.mask(IS_MISSING))
    imputed = sidefill.impute(frame, **QUICK)
    assert_only_missing_cells_changed(imputed, frame)
    assert (imputed.latency - durations).abs().max() < pd.Timedelta(40, "ms")
    assert imputed.latency.equals(imputed.latency.dt.round("ms"))


@pytest.mark.slow
def test_multiple_imputations_of_small_frame_keep_separated_categories():
    complete = birds(90)[["species", "bill", "mass"]]
    is_missing = np.arange(len(complete)) % 5 == 0
    incomplete = complete.assign(species=complete.species.mask(is_missing))
    frames = sidefill.impute(incomplete, count=40, model="mixture", seed=1)
    assert np.mean([(frame.species != complete.species)[is_missing] for frame in frames]) < 0.02
