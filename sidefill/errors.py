"""The exceptions that sidefill raises.

SidefillError
├── InputError           the data or the options are invalid
│   └── TooLargeError
├── FitError             the fit ended without a result
│   └── CancelledError
└── ServiceError         the service rejected a request, or is unreachable
    ├── AuthenticationError
    ├── NotFoundError
    ├── ConflictError
    ├── DamagedError     internal to the service
    └── UnavailableError
        └── QueueFullError
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sidefill.issues import Issue


@dataclass(frozen=True)
class FieldError:
    """One invalid part of a request."""

    __pydantic_config__ = {"use_attribute_docstrings": True}

    pointer: str
    """A JSON Pointer, such as `/options/seed`. A query parameter or a form field counts as a
    top-level member. It is empty if the error concerns the whole request."""
    code: str
    """A stable identifier, from docs/issues.md."""
    detail: str
    """What is invalid, and how to correct it."""


class TrustWarning(UserWarning):
    """A fit's verdict is not `good`. The message has the reasons, like `Result.verdict`."""


class SidefillError(Exception):
    """The base of all sidefill's errors. The message gives the cause and how to correct it.

    `problem` is the last part of the service's problem type, such as `no-job`. `job_id` is set
    if a client was waiting for a job. `code` identifies the cause, as an `Issue`'s does.
    """

    def __init__(
        self,
        *args: object,
        problem: str | None = None,
        code: str = "unclassified",
        suggestions: tuple[str, ...] = (),
    ) -> None:
        """`suggestions` end the text. `issue` has them apart, so that a form can replace them."""
        self._issue = Issue(code, "error", str(args[0]), suggestions) if suggestions else None
        super().__init__(*([str(self._issue)] if self._issue else args))
        self.problem = problem
        self.code = code
        self.job_id: str | None = None

    @property
    def issue(self) -> Issue:
        return self._issue or Issue(self.code, "error", str(self))


class InputError(SidefillError, ValueError):
    """The data or the options are invalid.

    `errors` locates each invalid field. If reading options would resolve the `question`, `answers`
    has each as NAME=VALUE.
    """

    errors: Sequence[FieldError] = ()
    question: str | None = None
    answers: Sequence[str] = ()
    # The following describe an error in a file, for the service's response and the command line.
    read_issue: Any = None  # from ingest/reporting.py
    heads: Any = None  # by table, the first rows that could be parsed
    arrangement: dict[str, str] | None = None  # by table, the argument whose file belongs there
    cells: Sequence[tuple[int, int, str, str]] = ()  # row, column, header and what the cell holds


class TooLargeError(InputError):
    """A request exceeds a limit on size, time or memory."""


class FitError(SidefillError):
    """The fit ended without a result."""


class CancelledError(FitError):
    """The job was cancelled."""


class ServiceError(SidefillError):
    """The service rejected a request, or is unreachable."""


class AuthenticationError(ServiceError):
    """The API key is missing or invalid."""


class NotFoundError(ServiceError):
    """No job or data set has this id."""


class ConflictError(ServiceError):
    """The job or data set is not in a state that allows this."""


class DamagedError(ServiceError):
    """A stored file is corrupt. The second argument is the cause, for the log."""

    def __str__(self) -> str:
        return str(self.args[0])


class UnavailableError(ServiceError):
    """The service is temporarily unavailable. A retry may succeed."""


class QueueFullError(UnavailableError):
    """The API key has reached its limit of queued jobs."""
