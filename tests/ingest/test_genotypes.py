"""Genotype calls and genotype file formats."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.ingest.support import (
    encode_csv,
    encode_new_rows,
    get_notes,
    is_close,
    make_ids,
    make_response,
    read_columns,
    read_tables,
)
from tests.support.issues import raises_code

NAN = np.nan
DOSAGES = np.array([[0, 1, 2, 2, 0, 3], [2, 2, 0, 1, 3, 0], [1, 0, 0, 2, 2, 1], [0, 0, 2, 1, 1, 2]])
EXPECTED = np.where(DOSAGES == 3, NAN, DOSAGES).T
NAMES = ["m0", "m1", "m2", "m3"]


def make_calls(spellings="AA AG GG NN"):
    return dict(zip(NAMES, np.array(spellings.split())[DOSAGES].tolist(), strict=True))


@pytest.mark.parametrize(
    "spellings",
    [
        "AA AG GG NN",
        "CC TC TT --",
        "A/A A/G G/G -/-",
        "A A/G G N",
        "aa ag gg 00",
        "A H B -",
        "AA AB BB NC",
        "C Y T N",
        "0/0 0/1 1/1 ./.",
        "0|0 1|0 1|1 .",
    ],
)
def test_calls_become_dosages(spellings):
    dataset = read_columns(make_calls(spellings))
    assert dataset.summarize_shape().x_names == NAMES and is_close(dataset.problem.x, EXPECTED)
    assert "'m0'" in get_notes(dataset, "covariate_coding")
    row = [cells[0] for cells in make_calls(spellings).values()]
    assert is_close(encode_new_rows(dataset, a=row)[0], EXPECTED[:1])


@pytest.mark.parametrize(
    "columns",
    [
        {"grade": "A B H A B H"},
        {"ancestry": "AA CA CA AA CA CA"},
        {"block": "A C G A C G", "arm": "A B A B A B", "sex": "M F M F F M", "ill": "Y N Y N N Y"},
        {"state": "CA GA CT CA GA CT", "rating": "AA BB AA BB AA AA", "blood": "A B AB O A O"},
        {f"q{number}": "A B C D A B" if number > 2 else "A C A C A A" for number in range(9)},
    ],
)
def test_ordinary_categories_are_not_markers(columns):
    dataset = read_columns({name: cells.split() for name, cells in columns.items()})
    assert {covariate.kind for covariate in dataset.description.rows.encoding} == {"category"}


def test_marker_table_columns_are_typed_separately():
    others = {
        "same": "AA AA NN AA AA AA",
        "three": "AA CC GG NN AA CC",
        "grade": "A B H A B H",
        "ill": "Y N Y N N Y",
        "h": "1 2 3 4 5 7",
    }
    columns = make_calls() | {name: cells.split() for name, cells in others.items()}
    dataset = read_columns(columns, categories=["m3"])
    kinds = [covariate.kind for covariate in dataset.description.rows.encoding]
    assert kinds == ["marker"] * 3 + ["category", "dropped"] + ["category"] * 3 + ["number"]
    assert dataset.description.rows.encoding[5].levels == ["AA", "CC", "GG"]
    assert "'same'" in get_notes(dataset, "covariate_coding")
    assert "'three'" in get_notes(dataset, "covariate_coding")


def test_invalid_call_raises_and_suggests_missing():
    with raises_code("invalid_cell", "'g5'.*'m0'.*'ZZ'") as raised:
        read_columns(make_calls("AA AG GG ZZ"))
    assert 'x.missing=["ZZ"]' in raised.value.answers
    assert is_close(read_columns(make_calls("AA AG GG ZZ"), missing=["ZZ"]).problem.x, EXPECTED)


def test_no_call_among_dosages_is_missing():
    dataset = read_columns(make_calls("0 1 2 --"))
    assert is_close(dataset.problem.x, np.where(DOSAGES == 3, NAN, DOSAGES).T)
    assert "'--'" in get_notes(dataset, "missing_code")


def test_new_rows_accept_calls_or_dosages():
    dataset = read_columns(make_calls())
    matrix, messages = encode_new_rows(dataset, a=["GA", "R", 2, "NN"], b=["CT", "G/G", None, "AA"])
    assert is_close(matrix, [[1, 1, 2, NAN], [NAN, 2, NAN, 0]])
    assert "'m0=CT'" in messages["unknown_level"]
    for invalid in ("tall", -1):
        with raises_code("invalid_cell", "'m1'"):
            encode_new_rows(dataset, a=["AA", invalid, "AA", "AA"])


def make_marker_map(**annotations):
    markers = pd.DataFrame(make_calls(), make_ids(6)).T.reset_index(drop=True)
    return pd.concat([pd.DataFrame(annotations, markers.index), markers], axis=1)


def encode_hapmap():
    blank = dict.fromkeys(["assembly#", "center", "protLSID", "assayLSID", "panelLSID", "QCcode"])
    first = {"rs#": NAMES, "alleles": "A/G", "chrom": 1, "pos": [5, 6, 7, 8], "strand": "+"}
    return encode_csv(make_marker_map(**first, **blank), sep="\t", index=False, na_rep="NA")


def encode_plink():
    pedigree = {"FID": "f", "IID": make_ids(6), "PAT": 0, "MAT": 0, "SEX": [1, 2] * 3}
    frame = pd.DataFrame(pedigree | {"PHENOTYPE": [-9, 1, 2, 3, 4, 5]})
    frame[NAMES] = EXPECTED
    return encode_csv(frame[::-1], sep=" ", index=False, na_rep="NA")


MAP = {"Chr": [1, 1, 2, 2], "Position (bp)": [5, 6, 7, 8]}
LAYOUTS = {
    "HapMap": encode_hapmap,
    "HapMap as a frame": lambda: pd.read_csv(io.BytesIO(encode_hapmap()), sep="\t"),
    "PLINK": encode_plink,
    "PLINK as a frame": lambda: pd.read_csv(io.BytesIO(encode_plink()), sep=" ", index_col="IID"),
    "map": lambda: encode_csv(make_marker_map(probe_set=NAMES, **MAP), index=False),
    "map with row numbers": lambda: encode_csv(make_marker_map(SNP=NAMES, **MAP)),
    "map first": lambda: encode_csv(
        make_marker_map(**MAP, ID=NAMES, REF="A", ALT="G"), index=False
    ),
    "map in a frame": lambda: make_marker_map(marker=NAMES, **MAP).set_index("marker"),
    "map on top": lambda: encode_csv(make_marker_map(marker=NAMES, **MAP).set_index("marker").T),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_genotype_file_is_read_without_options(layout):
    y = make_response(6)[1:]  # g0 has genotypes, but no observation.
    as_x, as_z = read_tables(y, LAYOUTS[layout]()), read_tables(y.T, None, LAYOUTS[layout]())
    for labels, matrix in (
        (as_x.description.rows, as_x.problem.x),
        (as_z.description.columns, as_z.problem.z),
    ):
        assert labels.ids == [*make_ids(6)[1:], "g0"] and labels.names == NAMES
        assert is_close(matrix, np.roll(EXPECTED, -1, axis=0))


def test_position_is_covariate_if_rows_are_loci():
    dataset = read_tables(
        make_response(3), io.StringIO("id,chrom,pos\ng0,1,50\ng1,2,70\ng2,2,90\npos,1,3\n")
    )
    assert dataset.summarize_shape().x_names == ["chrom", "pos"]
    assert dataset.description.rows.ids[-1] == "pos"


def test_text_zero_is_dosage_only_in_row_without_calls():
    dataset = read_columns({"s": ["AA", "AG", "GG", "AA"], "t": ["CC", "CT", "TT", "TT"]})
    actual = encode_new_rows(dataset, doses=["0", "2"], calls=["0", "CT"])[0]
    assert is_close(actual, [[0, 2], [np.nan, 1]])
