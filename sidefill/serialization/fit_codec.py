"""Map a `StoredFit` to and from a result file."""

from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from sidefill.assessment.outliers import OutlierCells
from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.sums import SumConstraint
from sidefill.ingest.dataset import Description
from sidefill.schemas.results import FitFacts
from sidefill.schemas.verdict import Verdict
from sidefill.serialization import archive
from sidefill.serialization.dataset_codec import read_source_arrays
from sidefill.serialization.keys import GroupCodec, KeyReader, build_group
from sidefill.serialization.migrations.formats import upgrade_result
from sidefill.serialization.migrations.limitations import (
    add_placeholders,
    find_limitations,
    restore_count_quadrature,
)
from sidefill.serialization.posterior_codec import decode_posterior, encode_posterior
from sidefill.stored_fit import StoredFit

RESULT_MEDIA_TYPE = "application/vnd.sidefill.result"

_CELL_KEYS = {"rows": "rows", "columns": "columns"}
_VALUE_KEYS = _CELL_KEYS | {"values": "values"}
_CENSORING_KEYS = {"censored": "censored"}
_OUTLIERS = GroupCodec(
    OutlierCells, "suspects/", _CELL_KEYS | {"observed": "observed", "expected": "expected"}
)
_OBSERVED = GroupCodec(Observations, "observed/", _VALUE_KEYS, optional=_CENSORING_KEYS)
_CLAMPED = replace(_OBSERVED, prefix="held_back/")
# By the field of `StoredFit`.
_OPTIONAL_OBSERVATIONS = {
    "categories": replace(_OBSERVED, prefix="words/"),
    "unobserved_records": GroupCodec(
        Observations,
        prefix="blanks/",
        required=_VALUE_KEYS | {"context": "context"},
        optional=_CENSORING_KEYS,
    ),
    "raw_observations": GroupCodec(
        Observations,
        prefix="unpooled/",
        required=_VALUE_KEYS,
        optional=_CENSORING_KEYS | {"weights": "weights", "context": "context"},
    ),
    "censored": GroupCodec(
        Observations,
        prefix="limits/",
        required=_VALUE_KEYS | {"weights": "cell_fractions"},
        optional=_CENSORING_KEYS | {"noise_weights": "weights"},
    ),
    "soft_limits": GroupCodec(
        Observations,
        prefix="gap_limits/",
        required=_VALUE_KEYS
        | _CENSORING_KEYS
        | {"weights": "weights", "firmness": "limit_sharpness"},
    ),
}


def save_fit(fit: StoredFit, file: IO[bytes]) -> None:
    archive.write(file, "result", *encode_fit(fit))


def load_fit(source: Path | bytes | IO[bytes], *, lazy: bool = False) -> StoredFit:
    """Load a result file of any format. `lazy` is as for `archive.read`."""
    return decode_fit(*archive.read(source, "result", lazy=lazy))


def encode_fit(fit: StoredFit) -> tuple[dict[str, Any], dict[str, Array]]:
    metadata, arrays = encode_posterior(fit.predictive._posterior)
    metadata |= {
        "description": fit.description.model_dump(by_alias=True),
        "facts": fit.facts.model_dump(by_alias=True),
        "verdict": fit.verdict.model_dump(by_alias=True),
        "options": fit.options,
        "suspects_notes": fit.outliers.notes,
    }
    if fit.separate_category_predictive is not None:
        metadata["word_fit"], categorical_arrays = encode_posterior(
            fit.separate_category_predictive._posterior
        )
        arrays |= build_group("word_fit/", categorical_arrays)
        metadata["word_fit_categories_only"] = not fit.category_fit_imputes_numbers
    metadata["sums"] = [
        [total.signs.tolist(), total.constant, total.tolerance] for total in fit.sums
    ]
    metadata["orders"] = fit.orders
    top_level_arrays = {
        "singular_values": fit.singular_values,
        "held_out": fit.held_out,
        "column_tests": fit.column_scores,
        "handover": fit.warm_start_state,
    }
    arrays |= build_group("", top_level_arrays) | build_group("source/", fit.source)
    arrays |= _OUTLIERS.encode(fit.outliers) | _OBSERVED.encode(fit.observed)
    arrays |= _CLAMPED.encode(fit.lacks.clamped_imputations)
    for name, codec in _OPTIONAL_OBSERVATIONS.items():
        arrays |= codec.encode(getattr(fit, name))
    return metadata, arrays


def decode_fit(metadata: dict[str, Any], arrays: dict[str, Array]) -> StoredFit:
    """Raise `InputError` if a required key is missing, or if any key is unknown."""
    with archive.translate_errors("result"):
        metadata_reader, array_reader = map(KeyReader, upgrade_result(metadata, arrays))
        for key in archive.HEADER_KEYS:
            metadata_reader.get(key)
        fit = _decode_current_format(metadata_reader, array_reader)
        clamped = _CLAMPED.decode_if_present(array_reader, shape=fit.observed.shape)
        metadata_reader.reject_unread_keys()
        array_reader.reject_unread_keys()
        return replace(fit, lacks=replace(find_limitations(fit), clamped_imputations=clamped))


def _decode_current_format(metadata: KeyReader, arrays: KeyReader) -> StoredFit:
    description = Description.model_validate(metadata.require("description"))
    shape = len(description.rows.ids), len(description.columns.ids)
    posterior = add_placeholders(decode_posterior(metadata, arrays), description)
    if (orders := metadata.require("orders")) is None:  # fitted by a release up to format 3
        posterior = restore_count_quadrature(posterior)
    return StoredFit(
        description=description,
        options=metadata.require("options"),
        facts=FitFacts.model_validate(metadata.require("facts")),
        verdict=Verdict.model_validate(metadata.require("verdict")),
        predictive=Predictive(posterior),
        separate_category_predictive=_decode_categorical_fit(
            metadata, arrays.select_group("word_fit/")
        ),
        category_fit_imputes_numbers=metadata.has_any("word_fit")
        and not metadata.require("word_fit_categories_only"),
        observed=_OBSERVED.decode(arrays, shape=shape),
        **_decode_observation_groups(arrays, shape),
        outliers=_OUTLIERS.decode(arrays, notes=metadata.require("suspects_notes")),
        sums=[
            SumConstraint(signs=np.array(signs), constant=constant, tolerance=tolerance)
            for signs, constant, tolerance in metadata.require("sums")
        ],
        orders=None if orders is None else [(lower, higher) for lower, higher in orders],
        singular_values=arrays.require("singular_values"),
        held_out=arrays.get("held_out"),
        column_scores=arrays.get("column_tests"),
        warm_start_state=arrays.get("handover"),
        source=read_source_arrays(arrays.select_group("source/")),
    )


def _decode_categorical_fit(metadata: KeyReader, group: KeyReader) -> Predictive | None:
    if group.is_empty() and not metadata.has_any("word_fit"):
        return None
    posterior_metadata = KeyReader(metadata.require("word_fit"))
    posterior = decode_posterior(posterior_metadata, group)
    posterior_metadata.reject_unread_keys()
    return Predictive(posterior)


def _decode_observation_groups(arrays: KeyReader, shape: tuple[int, int]) -> dict[str, Any]:
    groups = {
        name: codec.decode_if_present(arrays, shape=shape)
        for name, codec in _OPTIONAL_OBSERVATIONS.items()
    }
    if groups["censored"]:  # An empty group may omit the key.
        arrays.require("limits/censored")
    return groups
