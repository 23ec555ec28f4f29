"""A data frame of numeric and categorical columns is read without a question."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import polars
import pytest

from sidefill import InputError
from sidefill.ingest.preview import build_preview
from tests.ingest.support import (
    build_frame,
    encode_records,
    get_notes,
    read_tables,
    reload_dataset,
    write_bytes,
)
from tests.support.frames import birds
from tests.support.issues import raises_code

BIRDS = birds(gaps=0.1)
CATEGORIES = {
    "species": ["auk", "great skua", "tern"],
    "island": ["Unst", "Yell"],
    "sex": ["female", "male"],
}
NAMES = [f"bird {number}" for number in range(len(BIRDS))]
RNG = np.random.default_rng(0)


def decode_levels(dataset, name):
    levels = dict(enumerate(dataset.description.categories[name]))
    return build_frame(dataset)[name].map(levels).fillna("").tolist()


@pytest.mark.parametrize(
    "convert",
    [
        encode_records,
        lambda frame: encode_records(frame, sep=";", decimal=",", na_rep="?"),
        lambda frame: frame.to_csv().encode(),
        lambda frame: encode_records(frame.assign(id=NAMES)),
        lambda frame: frame.set_axis(NAMES),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype(dict.fromkeys(CATEGORIES, "category")),
        polars.from_pandas,
        lambda frame: io.BytesIO(write_bytes(frame.to_excel)),
    ],
)
def test_data_frame_is_equal_across_formats(convert):
    dataset = reload_dataset(read_tables(convert(BIRDS)))
    assert dataset.description.categories == CATEGORIES
    assert dataset.description.columns.ids == list(BIRDS)
    assert decode_levels(dataset, "species") == BIRDS.species.fillna("").tolist()
    assert build_frame(dataset).ringed.sum() == (BIRDS.ringed == "Yes").sum()


@pytest.mark.parametrize(
    "names",
    ["species,island", "species,island,bill", "sex,mass,bill", "mass,species", "bill,mass,species"],
)
def test_infer_layout_few_columns_returns_data_frame(names):
    assert build_frame(read_tables(encode_records(birds()[names.split(",")]))).shape == (
        90,
        names.count(",") + 1,
    )


@pytest.mark.parametrize(
    "names",
    [
        "variety,region,bill,mass,sex,ringed",
        "treatment,site,time,score,day,smoker",
        "school_id,job,age,mass,sex,owner",
    ],
)
def test_infer_layout_field_book_headers_alone_return_data_frame(names):
    assert build_frame(
        read_tables(encode_records(birds(200).set_axis(names.split(","), axis=1)))
    ).shape == (200, 6)


def test_infer_layout_id_and_category_returns_data_frame():
    assert build_frame(
        read_tables(encode_records(birds().assign(id=NAMES)[["id", "sex", "mass"]]))
    ).shape == (90, 2)


def test_ids_and_free_text_are_dropped():
    tickets = [f"PC {n}" if n % 4 == 0 else str(1000 + n) for n in range(90)]
    frame = BIRDS.assign(Name=NAMES, ticket=tickets, PassengerId=range(1, 91), crew="Ann")
    dataset = read_tables(encode_records(frame))
    assert dataset.description.columns.ids == list(BIRDS) and dataset.description.rows.ids[0] == "1"
    assert all(
        f"'{name}'" in get_notes(dataset, "ignored_column") for name in ("Name", "ticket", "crew")
    )
    kept = read_tables(encode_records(frame), categories="Name")
    assert len(kept.description.categories["Name"]) == 90


@pytest.mark.parametrize(("name", "cell"), [("mass", "heavy"), ("ringed", "Yse")])
def test_invalid_cell_raises_with_position(name, cell):
    frame = BIRDS.astype(object)
    frame.loc[4, name] = cell
    with raises_code("invalid_cell", f"row 5, column '{name}'.*'{cell}'"):
        read_tables(encode_records(frame))


def test_numbers_with_unit_are_numeric():
    dataset = read_tables(encode_records(birds().assign(mass=birds().mass.map("{} g".format))))
    assert build_frame(dataset).mass.tolist() == birds().mass.tolist()
    assert dataset.description.units == {"mass": "g"}


def test_levels_resembling_codes_stay_levels():
    unusual = {"state": ["ND", "SD"], "rhesus": ["+", "-"], "asked": ["maybe", "no", "yes"]}
    unusual |= {"deck": ["2", "A", "B", "C"], "school": ["none at all", "some years of it"]}
    frame = BIRDS.assign(
        **{name: RNG.choice([*levels, ""], 90) for name, levels in unusual.items()}
    )
    assert read_tables(encode_records(frame)).description.categories == CATEGORIES | unusual


def test_levels_ignore_record_order():
    assert read_tables(encode_records(BIRDS[::-1])).description.categories == CATEGORIES


def test_options_override_column_types():
    ordered = read_tables(encode_records(BIRDS), levels={"island": ["Yell", "Unst"]}).description
    assert ordered.levels == {"island": ["Yell", "Unst"]} and "island" not in ordered.categories
    coded = read_tables(
        encode_records(BIRDS.assign(zone=RNG.choice([1, 2, 10], 90))), categories="zone"
    )
    assert coded.description.categories["zone"] == ["1", "2", "10"]
    with raises_code("unknown_name", "'zoen'"):
        read_tables(encode_records(BIRDS), categories="zoen")
    labeled = read_tables(encode_records(BIRDS.assign(tag=NAMES)), roles={"tag": "row"})
    assert labeled.description.categories == CATEGORIES


def test_preview_shows_levels():
    preview = build_preview(read_tables(encode_records(birds()))).y
    assert preview.rows[0][0] == birds().species[0] and preview.columns[0].kind == "category"


def test_large_frame_profiles_all_records():
    data = encode_records(birds(4000, 0.1).assign(town=[f"town {n % 2000}" for n in range(4000)]))
    assert len(read_tables(data).description.categories["town"]) == 2000


@pytest.mark.parametrize("damage", [{"sex": ["male"]}, {"bill": ["a", "b"]}, {"none": ["a"]}])
def test_load_dataset_invalid_categories_raise(damage):
    dataset = read_tables(encode_records(BIRDS))
    labels = dataset.description.model_copy(update={"categories": CATEGORIES | damage})
    with pytest.raises(InputError, match="damaged"):
        reload_dataset(replace(dataset, description=labels))


def test_infer_layout_balanced_ids_returns_long():
    pairs = pd.MultiIndex.from_product([list("abcdef"), list("uvwx"), [1, 2]], names=list("rck"))
    long = pairs.to_frame(index=False).assign(k=RNG.normal(size=48))[1:]
    assert build_frame(read_tables(encode_records(long))).shape == (6, 4)


def test_duplicate_header_column_is_categorical():
    lines = [f"r{n},{n}.5,{['red', 'blue', 'green'][n % 3]},{n % 7}.25" for n in range(30)]
    actual = read_tables(
        "\n".join(["id,a,a,b", *lines]).encode(), y={"drop_columns": [1]}
    ).description
    assert list(actual.categories.values()) == [["blue", "green", "red"]]
