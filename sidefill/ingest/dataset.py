"""A data set: Y's observations, with their ids and encoded covariates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_serializer, model_validator
from scipy import sparse

from sidefill.core.arrays import Array, Matrix
from sidefill.core.data import ContextField, Problem
from sidefill.errors import InputError
from sidefill.ingest.reporting import ReadIssue, require_distinct
from sidefill.ingest.schema import resolve_treatments
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.headers import get_meaning
from sidefill.issues import Issue, Severity
from sidefill.schemas.base import ResponseModel
from sidefill.schemas.datasets import Covariate, DatasetShape, Matching
from sidefill.schemas.preview import SourcePreview
from sidefill.schemas.reading import Role

AXIS_NAMES = ("row", "column")
ROW_TOTALS = "row_totals"


class IdPart(ResponseModel):
    """One of the columns from which an axis's ids are joined."""

    name: str
    kind: Literal["trait", "time", "treatment", "other"] = "other"
    levels: list[str]  # in chronological order for a time, and in numeric order for doses
    codes: list[int]  # each entity's index in `levels`, or -1 if its id lacks this part
    is_season: bool = False  # a time that is a year or a season, unlike a visit or a cut

    @model_validator(mode="before")
    @classmethod
    def _infer_is_season(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or "is_season" in fields:
            return fields
        is_time = fields.get("kind") == "time"
        return fields | {"is_season": is_time and get_meaning(str(fields.get("name"))) == "season"}


class ContextColumn(ResponseModel):
    """An attribute of single observations, such as their block."""

    name: str
    role: Literal["group", "position", "covariate", "exposure"]
    levels: list[str] = []  # If there are any, the observations hold indices into them.


class Labels(ResponseModel):
    """The ids of the rows or of the columns, and the encoding of their covariates."""

    ids: list[str]
    encoding: list[Covariate] = []
    numbered: bool = False  # Result frames are indexed by the ids as integers.
    matching: Matching | None = None
    missing: list[str] = []  # missing-value codes, which also apply to new entities
    missing_in: dict[str, list[str]] = {}  # the same, by covariate
    parts: list[IdPart] = []  # in the order of the id. A single one has a kind other than "other".
    title: str = ""  # the name of a frame's index
    # The ids, or the covariate, that a fit took as the entities' timestamps.
    time_source: Covariate | None = Field(
        default_factory=lambda fields: next(
            (covariate for covariate in fields.get("encoding", ()) if covariate.is_the_id), None
        )
    )

    def replace_fields(self, **fields: Any) -> Self:
        """Unlike `model_copy`, this discards the cached properties."""
        return type(self)(**{name: getattr(self, name) for name in Labels.model_fields} | fields)

    def find_part(self, kind: str) -> IdPart | None:
        return next((part for part in self.parts if part.kind == kind), None)

    @cached_property
    def names(self) -> list[str]:
        return [name for covariate in self.encoding for name in covariate.encoded_names]

    @property
    def sources(self) -> Array:
        """For each encoded column, the index of its covariate in `encoding`."""
        widths = [len(covariate.encoded_names) for covariate in self.encoding]
        return np.repeat(np.arange(len(widths)), np.array(widths, np.intp))

    @property
    def encoded_means(self) -> Array:
        """Each encoded column's mean."""
        means = (item.fill or [0.0] * len(item.encoded_names) for item in self.encoding)
        return np.array([mean for covariate_means in means for mean in covariate_means])

    @property
    def anchors(self) -> Array | None:
        """For each column of a similarity matrix, the index of its entity."""
        if not self.encoding or self.encoding[0].kind != "similarity":
            return None
        return self.locate_ids(self.names)

    @field_serializer("encoding")
    def _omit_defaults(self, encoding: list[Covariate]) -> list[dict[str, Any]]:
        return [item.model_dump(by_alias=True, exclude_defaults=True) for item in encoding]

    @cached_property
    def position(self) -> dict[str, int]:
        """Each id's index."""
        return {id_: index for index, id_ in enumerate(self.ids)}

    def locate_ids(self, ids: list[str]) -> Array:
        if unknown := [id_ for id_ in ids if id_ not in self.position]:
            message = f"The fit does not know these ids: {quote_list(unknown)}."
            raise InputError(message, code="unknown_id")
        require_distinct(ids, "The requested ids")
        return np.array([self.position[id_] for id_ in ids], np.intp)


class Description(ResponseModel):
    """Everything in a data set except its arrays. A result keeps a copy."""

    rows: Labels
    columns: Labels
    notes: list[str] = []
    note_codes: dict[str, str] = {}  # by the text of a note or a caution. Format 3 has none.
    note_suggestions: dict[str, list[str]] = {}  # likewise, the sentences that end that text
    cautions: list[str] = []  # the notes that lower the verdict
    reading: dict[str, Any] | None = None  # the completed reading options
    levels: dict[str, list[str]] = {}  # ordered levels by column id, coded by their index
    categories: dict[str, list[str]] = {}  # the same for unordered levels
    clusters: list[str] = []  # those of `categories` that hold the ids of a data frame's clusters
    percentages: list[str] = []  # the columns that were written with percent signs
    units: dict[str, str] = {}  # by column id, any other unit that its cells were written with
    context: list[ContextColumn] = []  # Groups are ordered from the coarsest to the finest.

    @property
    def sides(self) -> tuple[Labels, Labels]:
        return self.rows, self.columns

    @property
    def layout_roles(self) -> dict[str, Role]:
        """The stored roles, with each treatment as a row, a column or a covariate."""
        reading = self.reading or {}
        categories = reading.get("y", {}).get("categories") or []
        return resolve_treatments(reading.get("roles") or {}, reading.get("y_layout"), categories)

    @property
    def fields(self) -> tuple[ContextField, ...]:
        return tuple(ContextField(item.name, item.role, bool(item.levels)) for item in self.context)

    @property
    def cluster_columns(self) -> list[int]:
        return [self.columns.position[id_] for id_ in self.clusters]

    @property
    def exposure(self) -> str | None:
        return next((column.name for column in self.context if column.role == "exposure"), None)

    @property
    def issues(self) -> list[Issue]:
        severities: dict[str, Severity] = dict.fromkeys(self.notes, "info")
        severities |= dict.fromkeys(self.cautions, "warning")
        issues = []
        for text, severity in severities.items():
            suggestions = tuple(self.note_suggestions.get(text, ()))
            message = text.removesuffix(" ".join(["", *suggestions]))
            code = self.note_codes.get(text, "unclassified")
            issues.append(Issue(code, severity, message, suggestions))
        return issues

    def add_issues(self, issues: list[ReadIssue], prefix: str = "") -> Self:
        notes, cautions = list(self.notes), list(self.cautions)
        codes, suggestions = dict(self.note_codes), dict(self.note_suggestions)
        for issue in issues:
            notes.append(text := f"{prefix}{issue}")
            codes[text] = issue.code
            if issue.suggestions:
                suggestions[text] = list(map(str, issue.suggestions))
            if issue.severity == "warning":
                cautions.append(text)
        fields = {"notes": notes, "cautions": cautions, "note_codes": codes}
        return self.model_copy(update=fields | {"note_suggestions": suggestions})


def get_table_name(axis: int, is_swapped: bool | None) -> str:
    """Return the name under which the user passed the covariates of `axis`."""
    return "xz"[axis ^ bool(is_swapped)]


@dataclass(frozen=True)
class Dataset:
    problem: Problem
    description: Description
    source_preview: SourcePreview = field(default_factory=SourcePreview)

    def __post_init__(self) -> None:
        if not len(self.problem.observations):
            raise InputError("y has no observation: every cell is missing.", code="empty_table")
        require_distinct(self.description.rows.ids, "Row ids")
        require_distinct(self.description.columns.ids, "Column ids")

    def add_issues(self, issues: list[ReadIssue], prefix: str = "") -> Self:
        return replace(self, description=self.description.add_issues(issues, prefix))

    def update_description(self, **fields: Any) -> Self:
        return replace(self, description=self.description.model_copy(update=fields))

    def summarize_shape(self) -> DatasetShape:
        description, observations = self.description, self.problem.observations
        return DatasetShape(
            n_rows=len(description.rows.ids),
            n_columns=len(description.columns.ids),
            n_observed=len(observations),
            n_censored=int(np.count_nonzero(observations.relations)),
            weighted=observations.weights is not None,
            x_names=description.rows.names,
            z_names=description.columns.names,
            x_entries=_count_entries(self.problem.x),
            z_entries=_count_entries(self.problem.z),
            notes=description.notes,
            reading=description.reading,
        )


def _count_entries(matrix: Matrix | None) -> int | None:
    return matrix.nnz if isinstance(matrix, sparse.csr_array) else None
