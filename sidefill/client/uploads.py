"""Encode data for upload."""

import io
import os
from typing import Any

import numpy as np
import pandas as pd

from sidefill.errors import InputError
from sidefill.ingest.append.pipeline import convert_additions
from sidefill.ingest.dataset import Dataset
from sidefill.ingest.reporting import use_table_name
from sidefill.ingest.sources.loader import materialize_source
from sidefill.ingest.text.formatting import format_id
from sidefill.schemas.datasets import sanitize_filename
from sidefill.serialization.dataset_codec import DATASET_MEDIA_TYPE, save_dataset

type Tables = tuple[Any, Any, Any]  # Y, X and Z


def encode_dataset(dataset: Dataset) -> dict[str, Any]:
    """Return httpx's arguments for a data set that is already read, in the stored format."""
    save_dataset(dataset, buffer := io.BytesIO())
    return {"content": buffer.getvalue(), "headers": {"Content-Type": DATASET_MEDIA_TYPE}}


def get_filenames(tables: Tables) -> dict[str, str]:
    """Return the query parameters that name the tables which are paths or open files."""
    filenames = {}
    for name, table in zip("yxz", tables, strict=True):
        path = getattr(table, "name", None) if isinstance(table, io.IOBase) else table
        if isinstance(path, str | os.PathLike):
            filenames[f"{name}_file"] = sanitize_filename(os.fsdecode(path))
    return filenames


def encode_tables(tables: Tables) -> dict[str, bytes]:
    """Encode added observations as files, since reading them needs the server's data set."""
    files = {}
    for name, table in zip("yxz", tables, strict=True):
        with use_table_name(name):
            if (source := materialize_source(convert_additions(table, name))) is not None:
                files[name] = _encode_table(source, name)
    return files


def _encode_table(table: Any, name: str) -> bytes:
    if isinstance(table, bytes):
        return table
    if isinstance(table, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(table).copy()
        if not isinstance(frame.columns, pd.RangeIndex):
            frame = frame.rename(columns=format_id)
        if not frame.columns.is_unique:
            raise InputError(f"{name} has two columns with the same name. Rename one.")
        for column in frame.columns[frame.dtypes == "object"]:  # Parquet has no mixed types.
            frame[column] = frame[column].map(format_id)
        return frame.to_parquet()
    try:
        np.save(file := io.BytesIO(), np.asarray(table, float))
    except TypeError, ValueError:
        raise InputError(f"{name} must be a file, a frame or a numeric array.") from None
    return file.getvalue()
