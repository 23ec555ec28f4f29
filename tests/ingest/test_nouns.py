"""The nouns that headers give for the rows, the columns and the values."""

import pytest

from sidefill.example import KINDS
from sidefill.ingest.nouns import Names, Noun
from sidefill.ingest.pipeline import read_dataset

GENERIC_HEADERS = ["id", "ID", "Unnamed: 0", "name", "X", "row", "7", "", "V1"]


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("variety", ("variety", "varieties")),
        ("Varieties", ("variety", "varieties")),
        ("SiteID", ("site", "sites")),
        ("patient_no", ("patient", "patients")),
        ("gen", ("genotype", "genotypes")),
        ("species", ("species", "species")),
        ("batch", ("batch", "batches")),
        *((header, None) for header in GENERIC_HEADERS),
    ],
)
def test_noun_from_header(header, expected):
    assert Noun.from_header(header) == expected


def test_names_from_description_in_each_layout():
    y, x, z = KINDS["ratings"]()[:3]
    long = y.melt(ignore_index=False, var_name="film_id", value_name="stars").dropna()
    anonymous = y.rename_axis("id").rename(
        index=lambda id_: f"q{id_[6:]}", columns=lambda id_: id_[4:]
    )
    for tables, expected in [
        ([long.to_csv().encode()], ("viewer", "film", "stars")),
        ([y.to_csv().encode(), x, z], ("viewer", "film", None)),
        ([anonymous], ("row", "column", None)),
        ([y.rename_axis(index="judge", columns="wine")], ("judge", "wine", None)),
    ]:
        names = Names.from_description(read_dataset(*tables).description)
        assert (names.row.singular, names.column.singular, names.value) == expected
