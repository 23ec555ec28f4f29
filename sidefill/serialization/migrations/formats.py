"""Upgrade the metadata and arrays of a result file to the current format.

Of a data set file, only the preview needs an upgrade, which is in `previews.py`.
"""

from typing import Any

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.ingest.dataset import Description
from sidefill.issues import Issue
from sidefill.schemas.results import FitFacts
from sidefill.schemas.verdict import Verdict
from sidefill.serialization.migrations.verdicts import compute_verdict

type Contents = tuple[dict[str, Any], dict[str, Array]]

_OUTLIER_KEYS = ("suspects/rows", "suspects/columns", "suspects/observed", "suspects/expected")
_NO_OUTLIER_SEARCH = (
    "This fit is from a release that did not look for suspects. Fit again to have them."
)


def upgrade_result(metadata: dict[str, Any], arrays: dict[str, Array]) -> Contents:
    if metadata["format"] <= 1:
        metadata, arrays = _upgrade_format_1(metadata, arrays)
    if metadata["format"] <= 2:
        metadata, arrays = _upgrade_format_2(metadata, arrays)
    if metadata["format"] <= 3:
        metadata = _upgrade_format_3(metadata)
    return metadata, arrays


def _upgrade_format_1(metadata: dict[str, Any], arrays: dict[str, Array]) -> Contents:
    """Format 1 has one Gaussian family, with the identity link."""
    families = [{"name": "gaussian", "curve": [[0.0, 1.0], [0.0, 1.0]]}]
    return metadata | {"format": 2, "families": families}, arrays


def _upgrade_format_2(metadata: dict[str, Any], arrays: dict[str, Array]) -> Contents:
    """Format 2 has no terms or sums, and its outliers and its verdict are optional."""
    metadata = metadata | {"format": 3, "terms": [], "sums": [], "suspects_notes": []}
    if arrays.keys().isdisjoint(_OUTLIER_KEYS):
        metadata["suspects_notes"] = [_NO_OUTLIER_SEARCH]
        arrays = arrays | dict.fromkeys(_OUTLIER_KEYS, np.zeros(0))
    if "verdict" not in metadata:
        metadata["verdict"] = _compute_verdict(metadata, arrays)
    return metadata, arrays


def _upgrade_format_3(metadata: dict[str, Any]) -> dict[str, Any]:
    """Format 3 has no orders between columns, and its messages have no issue codes."""
    issues = Verdict.model_validate(metadata["verdict"]).issues
    notes = [Issue("unclassified", "info", text) for text in metadata["description"]["notes"]]
    facts = metadata["facts"] | {"issues": [*issues, *notes]}
    if "word_fit" in metadata:
        metadata = metadata | {"word_fit_categories_only": False}
    return metadata | {"format": 4, "orders": None, "facts": facts}


def _compute_verdict(metadata: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    description = Description.model_validate(metadata["description"])
    observations = Observations(
        rows=arrays["observed/rows"],
        columns=arrays["observed/columns"],
        values=arrays["observed/values"],
        shape=(len(description.rows.ids), len(description.columns.ids)),
    )
    facts = FitFacts.model_validate(metadata["facts"])
    return compute_verdict(facts, observations, description).model_dump(by_alias=True)
