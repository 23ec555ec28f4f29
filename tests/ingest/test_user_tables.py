"""The rules that repair a faulty table also apply to others of its kind, and spare sound ones."""

import itertools

import numpy as np
import pandas as pd
import pytest

from tests.ingest.support import (
    encode_csv,
    encode_records,
    get_notes,
    get_read_error,
    list_headers,
    make_ids,
    read_columns,
    read_tables,
)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def make_trial(**columns):
    """Return 48 records, of 8 varieties in 2 replicates at 3 sites."""
    keys = itertools.product(["north", "south", "east"], [1, 2], make_ids(8))
    return pd.DataFrame(keys, columns=["site", "rep", "variety"]).assign(**columns)


def make_wide(values):
    return pd.DataFrame(values, pd.Index(make_ids(len(values)), name="id")).add_prefix("c")


@pytest.mark.parametrize("order", [["variety", "site"], ["rep"]])
@pytest.mark.parametrize("kind", ["rare_counts", "consistent_binary", "precise_readings"])
def test_equal_replicates_are_kept(rng, kind, order):
    keys = itertools.product(range(20), range(4), range(3))
    frame = pd.DataFrame(keys, columns=["variety", "site", "rep"]).sort_values(order, kind="stable")
    frame["score"] = {
        "rare_counts": rng.poisson(0.1, 240),
        "consistent_binary": ((frame.variety + frame.site) % 2 + (rng.random(240) < 0.04)) % 2,
        "precise_readings": rng.normal(frame.variety / 2 + frame.site, 0.03).round(1),
    }[kind]
    dataset = read_tables(encode_records(frame.drop(columns="rep")))
    assert len(dataset.problem.observations) == 240


@pytest.mark.parametrize("kind", ["ordered", "shuffled", "scores", "no_replicate_column"])
def test_pasted_records_are_dropped(rng, kind):
    values = rng.integers(1, 6, 48) if kind == "scores" else rng.normal(6, 1, 48).round(2)
    frame = make_trial(score=values)
    frame = pd.concat([frame, frame[:32]])
    frame = frame.sample(frac=1, random_state=0) if kind == "shuffled" else frame
    frame = frame.drop(columns="rep") if kind == "no_replicate_column" else frame
    assert sorted(read_tables(encode_records(frame)).problem.observations.values) == sorted(values)


@pytest.mark.parametrize(
    ("labels", "expected_count"),
    [
        (["C1CCCCC1", "c1ccccc1", "C/C=C/C", "CC=CC"], 4),
        (["AABB", "AaBb", "aabb", "AAbb"], 4),
        (["aB3xQ", "Ab3xQ", "ab3xq", "k9"], 4),
        (["McCall", "MCCALL", "Line A", "lineA"], 2),
    ],
)
def test_labels_merge_unless_case_is_significant(labels, expected_count):
    records = [
        (label, f"t{3 * j + k}", j + k / 7) for j, label in enumerate(labels) for k in (0, 1)
    ]
    y = encode_records(pd.DataFrame(records, columns=["compound", "target", "value"]))
    assert len(read_tables(y, y_layout="long").description.rows.ids) == expected_count
    [encoding] = read_columns({"group": labels * 3}).description.rows.encoding
    assert len(encoding.levels) == expected_count


@pytest.mark.parametrize(
    "labels",
    [["24h", "48h", "7d"], ["100m", "1.5km", "Mile"], ["5 hours", "6 hours", "4 or less hours"]],
)
def test_quantities_with_no_common_scale_are_categories(rng, labels):
    [encoding] = read_columns({"course": labels * 4}).description.rows.encoding
    assert sorted(encoding.levels) == sorted(labels)
    y = make_wide(rng.normal(size=(12, 3))).assign(course=labels * 4)
    assert sorted(read_tables(encode_csv(y)).description.categories["course"]) == sorted(labels)


def test_unit_classes_are_categorical(rng):
    y = make_wide(rng.normal(size=(12, 3))).assign(length=["<6m", ">6m"] * 6)
    assert read_tables(encode_csv(y)).description.categories == {"length": ["<6m", ">6m"]}


@pytest.mark.parametrize(
    ("title", "headers"),
    [
        ("Yield by year, in t/ha, Ames, Iowa", ["id", "2019", "2020", "2021"]),
        ("Exported by lab, v2\nSheet 1, all, plots, and, more", ["id", "a", "b", "c"]),
        ("", ["Boden", "10 cm", "20 cm", "30 cm"]),
    ],
)
def test_infer_header_below_title_or_with_units(title, headers):
    body = "clay,1.5,2.5,3.1\nsand,1.2,2.8,3.3\nloam,1.1,2.2,3.9\nsilt,1.7,2.4,3.6\n"
    description = read_tables(f"{title}\n{','.join(headers)}\n{body}").description
    assert description.columns.ids == headers[1:]
    assert description.rows.ids == ["clay", "sand", "loam", "silt"]


def test_multiline_address_is_one_field():
    addresses = ["1 Low St\nYork, UK", "12 High St\nLeeds, UK"]
    [encoding] = read_columns({"address": addresses * 4}).description.rows.encoding
    assert sorted(encoding.levels) == addresses


@pytest.mark.parametrize("header", ["n", "n_plants", "total_seeds", "eggs", "Seeds sown"])
def test_infer_denominator_sets_exposure(rng, header):
    totals = rng.choice([50, 80, 100], 48)
    y = make_trial(**{header: totals, "alive": rng.binomial(totals, 0.5)})
    assert list_headers(read_tables(encode_records(y)), "exposure") == [header]


@pytest.mark.parametrize("headers", [["N", "P", "K"], ["n", "score"]])
def test_infer_denominator_skips_unrelated_column(rng, headers):
    columns = {name: rng.integers(10, 40, 48) + 100 * (name in "Nn") for name in headers}
    dataset = read_tables(encode_records(make_trial(**columns)))
    assert sorted(list_headers(dataset, "value")) == sorted(headers)


@pytest.mark.parametrize("header", ["Zeitstempel", "recorded_at", "time"])
def test_visit_timestamps_raise_ambiguous_roles(rng, header):
    y = pd.concat([make_trial(month=month) for month in (5, 6)], ignore_index=True)
    times = [
        f"2024-0{month}-15 {9 + j // 60}:{j % 60:02}" for j, month in enumerate(y.pop("month"))
    ]
    error = get_read_error(encode_records(y.assign(height=rng.normal(size=96), **{header: times})))
    assert f'roles={{"{header}": "column"}}' in error.answers


@pytest.mark.parametrize("header", ["Art", "especie", "Geschlecht"])
def test_reused_tags_raise_reused_id(rng, header):
    y = pd.DataFrame(itertools.product("ABC", make_ids(20)), columns=["study", "Individual ID"])
    y[header], y[["bill", "wing"]] = rng.choice(["u", "v"], 60), rng.normal(size=(60, 2))
    assert get_read_error(encode_records(y)).code == "reused_id"


def test_long_table_numbered_id_is_categorical(rng):
    y = pd.DataFrame(itertools.product(range(20), (1, 2, 3)), columns=["patient", "visit"])
    y = y.assign(doctor_id=y.patient % 5 + 11, score=rng.normal(size=60))
    [encoding] = read_tables(encode_records(y)).description.rows.encoding
    assert encoding.levels == ["11", "12", "13", "14", "15"]


@pytest.mark.parametrize(("header", "is_kept"), [("t", True), ("dose", True), ("lfd. Nr.", False)])
def test_counter_is_kept_under_trend_header(rng, header, is_kept):
    y = make_wide(rng.normal(size=(12, 3))).assign(**{header: range(1, 13)})
    assert (header in read_tables(encode_csv(y)).description.columns.ids) == is_kept


@pytest.mark.parametrize("scale", [np.arange(1, 7), np.arange(1, 11) / 2])
def test_rating_zeros_report_warning(rng, scale):
    ratings = rng.choice(scale, (60, 4), p=scale / scale.sum()) * (rng.random((60, 4)) < 0.4)
    assert get_notes(read_tables(encode_csv(make_wide(ratings))), "possible_missing_code")


def test_log_intensity_zeros_raise_ambiguous_zero(rng):
    values = rng.normal(22, 2, (60, 4)) * (rng.random((60, 4)) < 0.4)
    assert get_read_error(encode_csv(make_wide(values))).code == "ambiguous_zero"


def test_zeros_in_one_column_of_amounts_are_values(rng):
    spending = rng.lognormal(9, 0.6, 60).round() * (rng.random(60) < 0.7)
    dataset = read_tables(encode_csv(make_wide(rng.normal(size=(60, 3))).assign(spent=spending)))
    assert len(dataset.problem.observations) == 240
