"""The type of every note, warning and refusal. The core imports it, so it uses no pydantic."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Severity = Literal["info", "notice", "warning", "error"]


@dataclass(frozen=True)
class Issue:
    """A note, warning or error. Match its `code`, since the wording may change."""

    __pydantic_config__ = {"use_attribute_docstrings": True}

    code: str
    """A stable identifier in snake_case. docs/issues.md lists every code."""
    severity: Severity
    """`info` is a note, and `notice` a minor warning. In a fit, `warning` makes the verdict
    `caution`, and `error` makes it `poor`. A raised one is an `error`."""
    message: str
    """What was found."""
    suggestions: tuple[str, ...] = ()
    """What to do about it, as sentences."""

    def __str__(self) -> str:
        return " ".join([self.message, *self.suggestions])


def format_issues(issues: Iterable[Issue]) -> list[str]:
    """Return each issue as text, for the fields `notes`, `warnings` and `reasons`."""
    return [str(issue) for issue in issues]
