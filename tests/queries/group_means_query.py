"""A complete query: the posterior mean of each row, of each column, or of each cell."""

from itertools import product
from typing import Annotated

from pydantic import Field

from sidefill.queries import costs
from sidefill.queries.interface import Query
from sidefill.queries.matrices import build_matrix
from sidefill.schemas.base import ACCEPT_SCALAR, Request, ResponseWithIssues

AXES = "row", "column"


class GroupMeansRequest(Request):
    by: Annotated[list[str], ACCEPT_SCALAR] = Field(min_length=1)
    """`row` or `column`. Repeat `by` for both."""
    scale_factor: float = 1
    """Multiplies the means."""


class GroupMeans(ResponseWithIssues):
    levels: dict[str, list[str]]
    """By axis, each group's id."""
    mean: list[float]
    """Each group's mean."""


def compute_group_means(fit, request):
    means = build_matrix(fit, "fitted").compute_statistic(slice(None), "mean")
    means = means.mean(tuple(axis for axis, name in enumerate(AXES) if name not in request.by))
    ids = {
        name: labels.ids
        for name, labels in zip(AXES, fit.description.sides, strict=True)
        if name in request.by
    }
    levels = dict(zip(ids, zip(*product(*ids.values()), strict=True), strict=True))
    return GroupMeans(levels=levels, mean=request.scale_factor * means.ravel(), issues=[])


GROUP_MEANS = Query(
    request_model=GroupMeansRequest,
    reply_model=GroupMeans,
    compute=compute_group_means,
    estimate_cost=lambda fit, _: costs.estimate_matrix_block(fit, *fit.observed.shape),
    example={"levels": {"row": ["ada"]}, "mean": [5.2]},
)
