"""Numbers that are labels or denominators, and ids or records that repeat."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from tests.ingest.support import (
    FIT_OPTIONS,
    append_observations,
    build_frame,
    build_records,
    encode_csv,
    encode_records,
    get_notes,
    get_read_error,
    list_answers,
    list_context,
    list_headers,
    make_field_book,
    make_response,
    read_columns,
    read_tables,
    read_with_answer,
)
from tests.support.cases import CASES

FIELD_BOOK = make_field_book()[["gen", "loc", "year", "rep", "yield"]]
PENS, ENTRIES, PASTED, TAGS, TIMESTAMPS, GERMINATION = (
    CASES / name / "y.csv"
    for name in (
        "pen-number-read-as-a-dose",
        "entry-code-absorbs-the-line",
        "pasted-twice-lines",
        "recycled-tags-merge-individuals",
        "timestamps-dropped-dates-pooled",
        "count-out-of-n-ranked-raw",
    )
)


def get_kinds(dataset):
    return {covariate.name: covariate.kind for covariate in dataset.description.rows.encoding}


@pytest.mark.parametrize("header", ["pen", "Pen No.", "cage", "litter", "tank"])
def test_numbered_units_are_groups(header):
    dataset = read_tables(encode_records(pd.read_csv(PENS).rename(columns={"pen": header})))
    assert get_kinds(dataset) == {"diet": "category"}
    assert list_context(dataset) == [(header, "group")]


@pytest.mark.parametrize("header", ["clinic", "Dam No."])
def test_numbered_clusters_are_labels(header):
    records = pd.read_csv(PENS).rename(columns={"pen": header, "diet": "sex"})
    dataset = read_tables(content := encode_records(records))
    assert get_kinds(dataset) == {"sex": "category", header: "category"}
    [answer] = list_answers(dataset)
    assert get_kinds(read_with_answer(answer, content))[header] == "number"


def test_numbered_clusters_in_x_are_labels_and_doses_are_numbers():
    dataset = read_columns({"pen": [1, 2, 3, 4] * 6, "dose": [1, 1, 2, 2, 3, 3] * 4})
    assert get_kinds(dataset) == {"pen": "category", "dose": "number"}


@pytest.mark.slow
def test_fit_pen_numbers_diet_interval_contains_zero():
    effects = sidefill.fit(PENS, **FIT_OPTIONS).effects()
    main_effects = effects[effects.kind != "interaction"]
    diet = main_effects.filter(like="diet", axis=0).iloc[0]
    assert diet.lower < 0 < diet.upper and "slope" not in set(main_effects.kind)


@pytest.mark.parametrize(
    ("header", "prefix"), [("treatment", "T"), ("treatment", ""), ("trt", "T"), ("entry", "")]
)
def test_entry_code_is_ignored(header, prefix):
    records = pd.read_csv(ENTRIES)
    baseline = records.drop(columns="treatment")
    coded = baseline.assign(**{header: records.treatment.str.replace("T", prefix)})
    dataset = read_tables(encode_records(coded))
    assert build_records(dataset).equals(build_records(read_tables(encode_records(baseline))))
    assert header in get_notes(dataset, "ignored_column") and dataset.problem.x is None


@pytest.mark.slow
def test_fit_entry_code_ranks_best_line_first():
    best = sidefill.fit(ENTRIES, **FIT_OPTIONS).ranking(over="yield").loc["G31"]
    assert 6.8 <= best["mean"] <= 7.1 and best.rank_upper <= 5


@pytest.mark.parametrize("header", ["entry", "variety", "Accession"])
@pytest.mark.parametrize("check_index", [0, 7, 19])
def test_numeric_ids_with_named_check_are_ids(header, check_index):
    ids = [str(101 + index) for index in range(20)]
    ids[check_index] = "Check"
    y = make_response(ids).round(3).rename_axis(index=header, columns="site")
    for content in (encode_csv(y), encode_csv(y.stack().rename("yield"))):
        assert build_frame(read_tables(content)).equals(y)


@pytest.mark.parametrize("header", ["No.", "#", "obs", "S.No", "index", "seq", ""])
@pytest.mark.parametrize("start", [0, 1])
def test_row_counter_is_not_value(header, start):
    wide = make_response(20).round(3).add(np.tile([0.5, -3], 10), axis=0).reset_index(names="id")
    for frame in (wide, FIELD_BOOK):
        counted = frame.copy()
        counted.insert(0, header, range(start, start + len(frame)))
        actual, expected = (read_tables(encode_records(table)) for table in (counted, frame))
        assert build_frame(actual).equals(build_frame(expected))


@pytest.mark.parametrize(
    "copy_records",
    [lambda book: book, lambda book: book[24:48], lambda book: book[24:48][::-1]],
    ids=["all", "one site", "reordered"],
)
def test_duplicate_records_are_dropped(copy_records):
    copies = copy_records(FIELD_BOOK)
    dataset = read_tables(content := encode_records(pd.concat([FIELD_BOOK, copies])))
    assert build_records(dataset).equals(build_records(read_tables(encode_records(FIELD_BOOK))))
    assert str(len(copies)) in get_notes(dataset, "duplicate_records")
    assert "y.keep_duplicates=true" in list_answers(dataset)
    kept = read_with_answer("y.keep_duplicates=true", content)
    assert len(kept.problem.observations) == len(FIELD_BOOK) + len(copies)


def test_equal_scores_of_replicates_are_kept():
    scores = np.random.default_rng(0).integers(1, 4, len(FIELD_BOOK))
    dataset = read_tables(encode_records(FIELD_BOOK[["gen", "loc"]].assign(score=scores)))
    assert len(dataset.problem.observations) == len(scores)


@pytest.mark.slow
def test_fit_duplicate_records_keep_interval_width():
    assert "40" in get_notes(read_tables(PASTED), "duplicate_records")
    line = sidefill.fit(PASTED, **FIT_OPTIONS).ranking().loc["Line 02"]
    assert line.upper - line.lower > 0.2


@pytest.mark.parametrize("header", ["species", "Breed"])
def test_reused_ids_raise_question_with_both_answers(header):
    records = pd.read_csv(TAGS).rename(columns={"species": header})
    error = get_read_error(content := encode_records(records))
    assert error.code == "reused_id" and header in error.question
    separate, merged = (read_with_answer(answer, content) for answer in error.answers)
    np.testing.assert_array_equal(build_frame(separate).mass, records.mass)
    assert len(separate.description.categories[header]) == 3
    expected = records.pivot(index="Individual ID", columns="study", values="mass").S21
    np.testing.assert_array_equal(build_frame(merged)["S21/mass"][expected.index], expected)


@pytest.mark.slow
def test_fit_reused_ids_as_data_frame_imputes_mass_of_species():
    records = pd.read_csv(TAGS)
    is_tern = (records["Individual ID"] == "N13") & (records.study == "S21")
    [index] = np.flatnonzero(is_tern & records.mass.isna())
    completed = sidefill.fit(TAGS, reading={"y_layout": "wide"}, **FIT_OPTIONS).completed()
    assert 300 <= completed.mean.mass.iloc[index] <= 500


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ"])
def test_timestamps_that_separate_visits_raise_question_with_both_answers(pattern):
    records = pd.read_csv(TIMESTAMPS, parse_dates=["timestamp"])
    error = get_read_error(content := encode_records(records, date_format=pattern))
    assert error.code == "ambiguous_roles" and "'timestamp'" in error.question
    visits, replicates = (read_with_answer(answer, content) for answer in error.answers)
    days = records.timestamp.dt.strftime("%Y-%m-%d")
    expected = records.pivot_table("height", "variety", days)
    np.testing.assert_allclose(build_frame(visits).loc[expected.index, expected.columns], expected)
    assert build_frame(visits).filter(like="2025-07").stack().between(84, 94).all()
    assert "timestamp" in list_headers(replicates, "ignore")
    assert len(replicates.problem.observations) == records.height.count()


SPELLINGS = ["LINE 3", "line-3", "line_3", " line  3 ", "\uff4c\uff49\uff4e\uff45\uff13", "Line.3"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_id_spelling_variant_is_merged_with_note(spelling):
    is_variant = (FIELD_BOOK.gen == "line3") & (FIELD_BOOK["loc"] == "east")
    records = FIELD_BOOK.assign(gen=FIELD_BOOK.gen.mask(is_variant, spelling))
    expected = build_records(read_tables(encode_records(FIELD_BOOK)))
    dataset = read_tables(content := encode_records(records))
    assert build_records(dataset).equals(expected)
    assert "'line3'" in get_notes(dataset, "merged_labels")
    assert "y.merge_labels=false" in list_answers(dataset)
    assert len(read_with_answer("y.merge_labels=false", content).description.rows.ids) == 13
    base = read_tables(encode_records(records[~is_variant]))
    appended = append_observations(base, encode_records(records[is_variant]))
    assert build_records(appended).equals(expected) and get_notes(appended, "merged_labels")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_level_spelling_variant_is_merged_with_note(spelling):
    levels = ["line3", "line4"] * 11 + [spelling, "line4"]
    dataset = read_columns({"parent": levels})
    assert dataset.problem.x.tolist() == [[1, 0], [0, 1]] * 12
    assert "'line3'" in get_notes(dataset, "merged_labels")
    frame = read_tables(encode_csv(make_response(24).assign(parent=levels)))
    assert frame.description.categories == {"parent": ["line3", "line4"]}


def test_spelling_variants_in_same_cell_stay_distinct():
    records = FIELD_BOOK.assign(gen=FIELD_BOOK.gen.replace("line4", "LINE3"))
    dataset = read_tables(encode_records(records))
    assert len(dataset.description.rows.ids) == 12
    assert "'LINE3'" in get_notes(dataset, "similar_labels")
    assert read_tables(make_response(["Aa", "aA", "AA"])).description.rows.ids == ["Aa", "aA", "AA"]


@pytest.mark.parametrize("header", ["sown", "n", "total", "Seeds planted", "n_tested"])
def test_denominator_is_exposure(header):
    records = pd.read_csv(GERMINATION).rename(columns={"sown": header})
    dataset = read_tables(content := encode_records(records))
    assert dataset.description.exposure == header and header in get_notes(dataset, "exposure")
    actual = build_records(dataset)[["gen", "value", f"context.{header}"]].to_numpy().tolist()
    assert sorted(actual) == sorted(records[["variety", "germinated", header]].to_numpy().tolist())
    [answer] = list_answers(dataset)
    answered = read_with_answer(answer, content)
    assert answered.description.exposure is None and get_kinds(answered) == {header: "number"}


@pytest.mark.slow
def test_fit_count_with_denominator_ranks_by_rate():
    assert "L12" in sidefill.fit(GERMINATION, **FIT_OPTIONS).ranking().index[:2]


def read_csv_description(frame, **options):
    return read_tables(frame.to_csv(index=False).encode(), **options).description


def test_infer_layout_age_beside_sex_returns_data_frame():
    rng = np.random.default_rng(0)
    ages = rng.integers(1, 120, 200) / 4
    frame = pd.DataFrame({"Age": ages, "Height": rng.normal(200, 30, 200).round(1)})
    description = read_csv_description(frame.assign(Sex=rng.choice(["M", "F"], 200)))
    assert description.columns.ids == ["Age", "Height", "Sex"]


def test_infer_roles_text_under_value_header_is_id():
    levels = [["female", "male"], range(1, 6), list("ABCD")]
    frame = pd.MultiIndex.from_product(levels, names=["sex", "year", "response"]).to_frame()
    counts = np.random.default_rng(0).integers(2, 200, len(frame))
    roles = read_csv_description(frame.assign(Freq=counts)).reading["roles"]
    assert (roles["response"], roles["Freq"]) == ("column", "value")


def test_infer_roles_text_entry_code_is_not_row_id():
    lines = [*range(20), 0, 1]
    records = [
        (f"G{line}", f"E{entry}", rep) for rep in (1, 2, 3) for entry, line in enumerate(lines)
    ]
    frame = pd.DataFrame(records, columns=["line", "entry", "rep"])
    frame["yield"] = np.random.default_rng(0).normal(6, 1, len(frame)).round(2)
    assert read_csv_description(frame).rows.ids == [f"G{line}" for line in range(20)]


def test_pen_number_in_data_frame_is_category():
    rng, pens = np.random.default_rng(0), np.arange(48) // 8 + 1
    frame = pd.DataFrame({"id": [f"a{index}" for index in range(48)], "pen": pens})
    frame["breed"] = np.where(pens % 2, "Duroc", "Landrace")
    frame[["weight", "gain"]] = rng.normal(30, 3, (48, 2)).round(1)
    assert read_csv_description(frame).categories["pen"] == list("123456")


@pytest.mark.parametrize("scale", [1, 1000])
def test_epoch_timestamps_of_visits_ask_and_become_days(scale):
    rng, day = np.random.default_rng(0), 86_400
    records = [
        (f"V{plot % 7}", plot // 7 + 1, round(rng.normal(30 * visit, 3), 1), start + 60 * plot)
        for visit, start in enumerate((20_210 * day, 20_240 * day, 20_270 * day), start=1)
        for plot in range(21)
    ]
    frame = pd.DataFrame(records, columns=["variety", "rep", "height", "timestamp"])
    frame["timestamp"] *= scale
    with pytest.raises(sidefill.InputError) as raised:
        read_csv_description(frame)
    assert raised.value.answers[0] == 'roles={"timestamp": "column"}'
    description = read_csv_description(frame, roles={"timestamp": "column"})
    assert description.columns.ids == ["2025-05-02", "2025-06-01", "2025-07-01"]


def test_timestamps_that_all_rows_share_keep_their_hours():
    hours = pd.date_range("2025-05-01", periods=48, freq="h").strftime("%Y-%m-%d %H:%M").tolist()
    frame = pd.MultiIndex.from_product([list("abcde"), hours], names=["sensor", "timestamp"])
    frame = frame.to_frame()
    frame[["heat", "damp"]] = np.random.default_rng(0).normal(20, 3, (len(frame), 2)).round(2)
    description = read_csv_description(frame, roles={"sensor": "row", "timestamp": "column"})
    assert description.columns.parts[0].levels == hours
