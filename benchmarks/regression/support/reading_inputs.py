"""Decode the corpus's inputs. A JSON object describes a Python value, and `type` says which."""

import datetime
import io
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import feather
from scipy import sparse

SCALAR_PARSERS = {
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "decimal": Decimal,
    "timedelta": pd.Timedelta,
    "timestamp": pd.Timestamp,
}


def decode_input(encoded: Any) -> Any:
    if isinstance(encoded, list):
        return [decode_input(item) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded
    match {key: decode_input(value) for key, value in encoded.items()}:
        case {"type": "NA" | "NaT" as name}:
            return getattr(pd, name)
        case {"type": name, "text": text}:
            return SCALAR_PARSERS[name](text)
        case {"type": name, "latin1": text}:
            return decode_binary(name, text.encode("latin1"))
        case {"type": "tuple", "items": items}:
            return tuple(items)
        case {"type": "dict", "items": items}:
            return dict(items)
        case {"type": "objects", "items": items, "shape": shape}:
            return np.fromiter(items, object).reshape(shape)
        case {"type": "masked", "data": data, "mask": mask}:
            return np.ma.masked_array(data, mask)
        case {"type": "sparse", "data": data, "coords": coords, "shape": shape, "format": name}:
            return sparse.coo_array((data, tuple(coords)), shape=tuple(shape)).asformat(name)
        case fields:
            return decode_pandas(fields)


def decode_binary(type_name: str, content: bytes) -> Any:
    match type_name:
        case "bytes":
            return content
        case "npy":
            return np.load(io.BytesIO(content))
        case "arrow":
            return feather.read_table(io.BytesIO(content))
        case "polars":
            import polars

            return polars.read_ipc(io.BytesIO(content))
    raise ValueError(f"Unknown binary input type {type_name!r}.")


def decode_pandas(fields: dict[str, Any]) -> Any:
    match fields:
        case {"type": "column", "items": items, "dtype": dtype}:
            return pd.Series(items, dtype=dtype)
        case {"type": "categorical", "codes": codes, "categories": levels, "ordered": ordered}:
            return pd.Series(pd.Categorical.from_codes(codes, levels, ordered))
        case {"type": "sparse_column", "values": values, "fill_value": fill_value}:
            return pd.Series(pd.arrays.SparseArray(values, fill_value=fill_value))
        case {"type": "range_index", "range": limits, "name": name}:
            return pd.RangeIndex(*limits, name=name)
        case {"type": "multi_index", "levels": levels}:
            return pd.MultiIndex.from_arrays(levels)
        case {"type": "index", "values": values, "name": name}:
            return pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
        case {"type": "series", "values": values, "index": index, "name": name}:
            return values.set_axis(index).rename(name)
        case {"type": "frame", "values": values, "index": index, "columns": columns}:
            frame = pd.DataFrame(dict(enumerate(values)), pd.RangeIndex(len(index)))
            return frame.set_axis(index).set_axis(columns, axis=1)
    raise ValueError(f"Unknown input type {fields['type']!r}.")
