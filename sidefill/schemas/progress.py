"""The progress of a local fit or of a job."""

from sidefill.schemas.base import ResponseModel


class Progress(ResponseModel):
    stage: str
    """A description of the fit's current stage, or else the job's status."""
    fraction: float
    """An estimate, since the number of draws needed to converge is not known in advance."""
    seconds_left: float | None = None
    """An estimate, which is null at the start and near the end."""
