"""Digests of arrays, and the contents of stored files."""

import hashlib
import json
from pathlib import Path
from typing import IO, Any

import numpy as np


def hash_array(array: np.ndarray) -> str:
    """Return the shape and a digest of the dtype and bits. All NaNs count as equal."""
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.nan, array)
    content = repr(array.tolist()).encode() if array.dtype.kind in "OU" else array.tobytes()
    return f"{array.dtype}{list(array.shape)} {hashlib.sha256(content).hexdigest()[:16]}"


def read_archive(file: Path | IO[bytes]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the metadata and the arrays of a stored data set or result."""
    with np.load(file) as archive:
        members = dict(archive)
    return json.loads(members.pop("meta.json")), members
