"""Jobs, as requested and as reported."""

import unicodedata
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from sidefill.errors import FieldError
from sidefill.issues import Issue
from sidefill.schemas.base import ACCEPT_EMPTY_LIST, Request, ResponseModel
from sidefill.schemas.datasets import DatasetBody, DatasetRecords, Metadata
from sidefill.schemas.options import FitOptions
from sidefill.schemas.preview import Answer, FileHead, Remark
from sidefill.schemas.progress import Progress
from sidefill.schemas.verdict import Verdict

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
PROBLEM_TYPE = "urn:sidefill:problem:"


def _validate_single_line(name: str) -> str:
    if any(unicodedata.category(char) in ("Cc", "Zl", "Zp") for char in name):
        raise ValueError("Input should be one line of text, with no control characters")
    return name


class JobSettings(Request):
    """The fields of a job request that do not depend on how its data are sent."""

    options: Annotated[FitOptions, ACCEPT_EMPTY_LIST] = FitOptions()
    """The fit options. The defaults need no tuning."""
    name: Annotated[str, Field(max_length=200), AfterValidator(_validate_single_line)] | None = None
    """A label of your own, which need not be unique."""
    metadata: Metadata = {}
    start_from: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The id of a job that has fitted part of these data. Its model selection, sampler state and
    options are reused, except for the seed and any options that are set here."""
    webhook: (
        Annotated[str, Field(max_length=2000), AfterValidator(_validate_single_line)] | None
    ) = None
    """A URL to POST to when the job ends, on a host that the service allows."""


class JobRequest(JobSettings):
    """Fit a data set that was uploaded before."""

    dataset_id: str
    """The `id` that the upload returned."""
    owns_dataset: bool = False
    """Make the data set `temporary`, so that it is deleted with its last job."""


class InlineJobRequest(JobSettings):
    """Upload a `temporary` data set and fit it."""

    dataset: DatasetBody | DatasetRecords
    """The JSON body of `POST /v1/datasets`."""


class Webhook(ResponseModel):
    url: str
    """As set when the job was created."""
    status: Literal["pending", "delivered", "failed"] = "pending"
    """It is `pending` until the job has ended, and for as long as a retry is scheduled."""
    attempts: int = 0
    """The number of delivery attempts started."""
    last_status: int | None = None
    """The HTTP status that the receiver last returned."""
    error: str | None = None
    """Why the last call failed."""
    last_attempt_at: datetime | None = None
    """When that call ended."""
    next_attempt_at: datetime | None = None
    """When the next attempt is due."""


class JobInfo(ResponseModel):
    id: str
    """The job's id in every route."""
    dataset_id: str
    """The id of the data set that it fits, which may have been deleted since."""
    name: str | None = None
    """As set when the job was created."""
    metadata: dict[str, str] = {}
    """As set when the job was created."""
    files: dict[str, str] = {}
    """The names of the files that its data came from, under `y`, `x` and `z`."""
    status: Status
    """`queued` and `running` can still change. The others are final."""
    progress: Progress
    """The current stage and the estimated fraction completed."""
    options: dict[str, Any]
    """Every option, with the seed used."""
    attempts: int
    """The number of times that a worker started it, excluding attempts that were released."""
    error: str | None
    """Why the job failed."""
    error_code: str | None = None
    """The code of `error`, from the issue codes in docs/issues.md."""
    verdict: Verdict | None = None
    """The verdict, once the job has succeeded. Null if an earlier release ran it."""
    created_at: datetime
    """When it was accepted."""
    started_at: datetime | None
    """When its latest attempt began."""
    finished_at: datetime | None
    """When it succeeded, failed or was cancelled."""
    start_from: str | None = None
    """The job that was requested as its warm start."""
    webhook: Webhook | None = None
    """The delivery status of its webhook, if it has one."""
    links: dict[str, str] = {}
    """Once the job has succeeded, the paths of its results, such as `completed` and `report`."""

    @property
    def has_ended(self) -> bool:
        return self.status not in ("queued", "running")


class JobPage(ResponseModel):
    items: list[JobInfo]
    """Newest first."""
    next_cursor: str | None = Field(description="Pass as `cursor` for the next, older page.")


class ProblemDetails(ResponseModel):
    """An RFC 9457 problem."""

    type: str = "about:blank"
    """For programs to match on, such as `urn:sidefill:problem:no-job`. These never change."""
    title: str
    """The name of the HTTP status."""
    status: int
    """The HTTP status."""
    detail: str
    """The cause, and how to correct it."""
    code: str = "unclassified"
    """The error's code, from the issue codes in docs/issues.md."""
    errors: list[FieldError] = []
    """In a 422, each invalid field, up to 100."""
    issue: Issue | None = None
    """The cause apart from its suggestions, where the error separates them."""
    question: str | None = None
    """An ambiguity in a file, which a reading option would resolve."""
    answers: list[Answer] = []
    """The suggested reading options."""
    remark: Remark | None = None
    """The `detail` split into parts, if it is about a file."""
    heads: dict[str, FileHead] = {}
    """Under `y`, `x` and `z`, the first rows of each file that could be parsed."""
    arrangement: dict[str, str] = {}
    """For `misplaced_tables`: under `y`, `x` and `z`, the form field whose file belongs there."""
