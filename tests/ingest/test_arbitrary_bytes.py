"""Any input gives a usable data set or an InputError."""

import gzip
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

from sidefill.errors import InputError
from sidefill.ingest.limits import Limits
from sidefill.ingest.pipeline import read_dataset
from sidefill.serialization.dataset_codec import load_dataset
from tests.ingest.support import reload_dataset, serialize_dataset, write_bytes

FRAME = pd.DataFrame({"u": [1.5, 2, 3], "v": [4, np.nan, 6]}, pd.Index(list("abc"), name="id"))
CLEAN = FRAME.to_csv().encode()


SAMPLES = [
    CLEAN,
    gzip.compress(CLEAN, mtime=0),
    write_bytes(FRAME.to_excel),
    write_bytes(FRAME.to_parquet),
    write_bytes(lambda file: np.save(file, FRAME)),
    write_bytes(lambda file: scipy_io.mmwrite(file, sparse.coo_array(FRAME.fillna(0)))),
    write_bytes(lambda file: scipy_io.mmwrite(file, FRAME.to_numpy())),
    write_bytes(lambda file: sparse.save_npz(file, sparse.csr_array(FRAME.fillna(0)), False)),
    b"id,a,b,c\na,1,.5,.2\nb,.5,1,.1\nc,.2,.1,1\n",
    b"snp,chr,pos,a,b,c\nm,1,5,AA,AG,GG\nn,1,9,NN,CC,TT\n",
    serialize_dataset(read_dataset(FRAME, FRAME)),
]
FIELDS = st.sampled_from(
    ["", "", "a", "b", "c", "A", "id", "u", "v", "1", "2", "3", "0", "1.5", "1,5", "1.234",
     "NA", '"', "inf", "1e999", "TRUE", "2024-01-31", "1/2/2024", "31.02.24", "é",
     "#", " ", "sep=;", "9" * 30, "<2", "> 1,5", "<", "yes", "no", "y", "n",
     "AA", "AG", "a|b", "pos"]
)  # fmt: skip


@st.composite
def generate_csv(draw):
    width, delimiter = draw(st.integers(1, 4)), draw(st.sampled_from(",,,;\t "))
    row = st.lists(FIELDS, min_size=width - draw(st.booleans()), max_size=width)
    return "\n".join(map(delimiter.join, draw(st.lists(row, max_size=6)))).encode()


@st.composite
def generate_corrupt_file(draw):
    sample = draw(st.sampled_from(SAMPLES))
    index, patch = draw(st.integers(0, len(sample))), draw(st.binary(max_size=3))
    return sample[:index] + patch + sample[index + draw(st.sampled_from([len(patch), 1, 10**6])) :]


@settings(max_examples=600)
@given(st.one_of(st.binary(max_size=60), generate_csv(), generate_corrupt_file()))
@pytest.mark.slow
def test_read_dataset_arbitrary_bytes_returns_dataset_or_input_error(data):
    limits = Limits(unpacked_bytes=10**6, entities=10**4, cells=10**5)
    for files in ([data, None, None], [CLEAN, data, None], [CLEAN, None, data], [data] * 3):
        with suppress(InputError):
            dataset = read_dataset(*files, limits=limits)
            assert reload_dataset(dataset).summarize_shape() == dataset.summarize_shape()
    with suppress(InputError):
        load_dataset(data)
