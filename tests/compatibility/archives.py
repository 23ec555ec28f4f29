"""Read and write stored files without sidefill's codec, and list the keys of JSON schemas."""

import io
import json
import zipfile

import numpy as np


def read_members(data):
    """Return the metadata and the arrays of a stored file's bytes."""
    with np.load(io.BytesIO(data)) as archive:
        members = dict(archive)
    return json.loads(members.pop("meta.json")), members


def write_members(metadata, arrays):
    if "members" in metadata:
        metadata = metadata | {"members": list(arrays)}
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("meta.json", json.dumps(metadata))
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w") as member:
                np.save(member, array)
    return buffer.getvalue()


def list_json_keys():
    """Return the dotted path of each key that the models stored as JSON accept."""
    from sidefill.ingest.dataset import Description
    from sidefill.schemas.datasets import DatasetInfo
    from sidefill.schemas.jobs import JobInfo
    from sidefill.schemas.options import FitOptions
    from sidefill.schemas.preview import SourcePreview
    from sidefill.schemas.reading import ReadOptions
    from sidefill.schemas.results import FitFacts
    from sidefill.schemas.verdict import Verdict

    models = {
        "as_read": SourcePreview,
        "dataset": DatasetInfo,
        "description": Description,
        "facts": FitFacts,
        "job": JobInfo,
        "options": FitOptions,
        "reading": ReadOptions,
        "verdict": Verdict,
    }
    paths = set()
    for name, model in models.items():
        schema = model.model_json_schema()
        paths.update(_walk_schema(schema, schema.get("$defs", {}), name))
    return sorted(paths)


def _walk_schema(schema, definitions, path):
    if not isinstance(schema, dict):
        return
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for key, child in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from _walk_schema(child, definitions, f"{path}.{key}")
    alternatives = [*schema.get("anyOf", ()), *schema.get("oneOf", ())]
    for child in (schema.get("items"), schema.get("additionalProperties"), *alternatives):
        yield from _walk_schema(child, definitions, path)
