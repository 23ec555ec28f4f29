"""Y, X and Z give the same data set in every file format and dialect."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

import sidefill
from sidefill.example import simulate_trial
from sidefill.ingest.pipeline import read_dataset
from tests.ingest.support import write_bytes
from tests.support.options import LATENT_GAUSSIAN

Y, X, Z = (frame.iloc[:12] for frame in simulate_trial()[:3])
Y = (
    (Y.iloc[:, :12] * 200.5)
    .round(1)
    .rename(index={"line01": "007", "line02": "NA", "line03": "Müller"})
)
Y.iloc[0, 0] = 0.0
X = X.set_axis(Y.index)
LONG = Y.stack().dropna().rename_axis(["line", "site"]).rename("yield").reset_index()


def encode_workbook(frame):
    def write(buffer):
        with pd.ExcelWriter(buffer) as book:
            frame.to_excel(book, startrow=3, startcol=1)
            book.sheets["Sheet1"]["A1"] = "Trial of 2024"

    return write_bytes(write)


def edit_lines(frame, change):
    return "".join(change(line) + "\n" for line in frame.to_csv().splitlines()).encode()


ENCODERS = {
    "tsv": lambda f: f.to_csv(sep="\t").encode(),
    "gzip": lambda f: gzip.compress(f.to_csv().encode()),
    "xlsx": encode_workbook,
    "parquet": lambda f: write_bytes(f.to_parquet),
    "parquet, ids in a column": lambda f: write_bytes(f.reset_index().to_parquet),
    "byte-order mark": lambda f: f.to_csv().encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: f.to_csv().encode("utf-16-le"),
    "code page": lambda f: f.to_csv().encode("cp1252"),
    "decimal commas": lambda f: f.to_csv(sep=";", decimal=",").encode(),
    "thousands": lambda f: f.to_csv(float_format="{:,.1f}".format).encode(),
    "old mac": lambda f: f.to_csv(lineterminator="\r").encode(),
    "windows": lambda f: f.to_csv(lineterminator="\r\n").encode(),
    "title": lambda f: ("Trial, 2024\n\n" + f.to_csv()).encode(),
    "empty margins": lambda f: edit_lines(f, lambda line: line + ",,\n,,") + b"\n\n",
    "padded": lambda f: edit_lines(f, lambda line: line.replace(",", " , ")),
    "R's write.table": lambda f: f.to_csv(
        sep=" ", index_label=False, na_rep="NA", quoting=2
    ).encode(),
    "R's write.csv": lambda f: f.rename_axis("").to_csv(na_rep="NA", quoting=2).encode(),
    **{
        f"missing as {spelling}": lambda f, spelling=spelling: f.to_csv(na_rep=spelling).encode()
        for spelling in ("NaN", "null", ".", "#N/A")
    },
}


def read_frames(*sources):
    dataset = read_dataset(*sources)
    observations, description = dataset.problem.observations, dataset.description
    y = np.full(observations.shape, np.nan)
    y[observations.rows, observations.columns] = observations.values
    rows, columns = description.rows, description.columns
    frames = [
        (y, rows.ids, columns.ids),
        (dataset.problem.x, rows.ids, rows.names),
        (dataset.problem.z, columns.ids, columns.names),
    ]
    return [pd.DataFrame(*parts).sort_index().sort_index(axis=1) for parts in frames]


def assert_matches_source(*sources):
    expected = [pd.get_dummies(frame, prefix_sep="=", dtype=float) for frame in (Y, X, Z)]
    for actual, frame in zip(read_frames(*sources), expected, strict=True):
        frame = frame.sort_index().sort_index(axis=1)
        pd.testing.assert_frame_equal(actual, frame, check_exact=True, check_names=False)


@pytest.mark.parametrize("variant", ENCODERS)
def test_file_variant_matches_source(variant):
    assert_matches_source(*map(ENCODERS[variant], (Y, X, Z)))


@pytest.mark.parametrize(
    "y",
    [
        LONG,
        LONG.sample(frac=1, random_state=0),
        LONG.set_index(["line", "site"])["yield"],
        LONG.to_csv().encode(),
        LONG.to_csv(index=False, header=False).encode(),
        write_bytes(LONG.to_parquet),
    ],
    ids=["frame", "shuffled", "series", "numbered", "no header", "parquet"],
)
def test_long_y_matches_source(y):
    assert_matches_source(y, X, Z)


def test_join_ignores_order_case_and_orientation():
    x = X[::-1].rename(index=lambda id_: f" {id_.upper()} ")
    assert_matches_source(Y, x.to_csv().encode(), Z[::-1].T.to_csv().encode())
    assert_matches_source(Y, X.reset_index().iloc[:, ::-1], Z.T)


@pytest.mark.slow
def test_fit_is_identical_across_formats():
    x, z = X.select_dtypes("number"), Z.select_dtypes("number")
    entries = sparse.coo_array((Y.to_numpy()[Y.notna()], np.nonzero(Y.notna())))
    no_labels = {"header": False, "index": False}
    variants = [
        (LONG.sample(frac=1, random_state=0), x[::-1], z),
        (entries, sparse.csr_array(x.to_numpy()), z.to_numpy().T),
        (
            write_bytes(lambda f: scipy_io.mmwrite(f, entries)),
            write_bytes(lambda f: np.save(f, x)),
            write_bytes(lambda f: np.save(f, z)),
        ),
        tuple(frame.to_csv(**no_labels).encode() for frame in (Y, x, z.T)),
        (np.ma.masked_equal(Y.fillna(-1), -1), x.to_numpy().tolist(), z.to_numpy()),
    ]
    options = LATENT_GAUSSIAN | {"draws": 20, "warmup": 20, "seed": 0}
    expected = sidefill.fit(Y, x, z, **options).coefficients().mean
    for variant in variants:
        actual = sidefill.fit(*variant, **options).coefficients().mean
        assert np.array_equal(actual, expected)
