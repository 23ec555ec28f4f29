"""Report the notes and errors of reading, each with the options that would change the result.

As with `warnings.catch_warnings`, the enclosing context receives the notes and names the table.
"""

import json
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from sidefill.errors import InputError
from sidefill.ingest.text.formatting import quote_list
from sidefill.issues import Issue, Severity
from sidefill.schemas.assignments import parse_assignment
from sidefill.schemas.field_errors import list_field_errors
from sidefill.schemas.preview import Answer, Remark, RemarkPart
from sidefill.schemas.reading import TOP_LEVEL_OPTIONS

_MAX_INLINE_LENGTH = 80
_MAX_LISTED_LENGTH = 160

_table_name = ContextVar("table_name", default="y")
_can_set_options = ContextVar("can_set_options", default=True)
_issues: ContextVar[list[ReadIssue] | None] = ContextVar("issues", default=None)


class Suggestion:
    """A question, and the values of the reading option that answers it."""

    def __init__(self, question: str, option: str, *values: Any) -> None:
        self.question = question
        self.option = option if option in TOP_LEVEL_OPTIONS else f"{_table_name.get()}.{option}"
        self.values = values

    @property
    def assignments(self) -> list[str]:
        return [f"{self.option}={_format_json(value)}" for value in self.values]

    def __str__(self) -> str:
        values = " or ".join(map(_format_json, self.values))
        sentence = f"Set the reading option {self.option}{values and ' to '}{values}."
        return f"{self.question} {sentence}".lstrip()


@dataclass(frozen=True)
class ReadIssue:
    table: str
    code: str
    severity: Severity
    message: str
    suggestions: Sequence[Suggestion] = ()
    other_cell_messages: Sequence[str] = ()  # for the other cells with the same error

    def __str__(self) -> str:
        return " ".join([f"{self.table}: {self.message}", *map(str, self.suggestions)])

    def to_issue(self) -> Issue:
        suggestions = tuple(map(str, self.suggestions))
        return Issue(self.code, self.severity, f"{self.table}: {self.message}", suggestions)

    def to_remark(self) -> Remark:
        """Return the form that the web page displays, with a button for each answer."""
        table: Any = self.table if self.table in ("y", "x", "z") else None
        prefix, parts = f"{'' if table else self.table}: {self.message}", []
        for suggestion in self.suggestions:
            answers = [
                Answer(option=assignment, reading=parse_assignment(assignment))
                for assignment in suggestion.assignments
            ]
            text, prefix = f"{prefix} {suggestion.question}".strip(), ""
            parts.append(RemarkPart(text=text, option=suggestion.option, answers=answers))
        return Remark(table=table, parts=parts or [RemarkPart(text=prefix)])

    def to_error(self) -> InputError:
        error = InputError(self.format_error(), code=self.code)
        error.read_issue = self
        if self.other_cell_messages:
            [first] = list_field_errors(error)
            details = [f"{self.table}: {message}" for message in self.other_cell_messages]
            error.errors = [first, *(replace(first, detail=detail) for detail in details)]
        error.answers = [text for option in self.suggestions for text in option.assignments]
        if error.answers:
            error.question = f"{self.table}: {self.message} {self.suggestions[0].question}".strip()
        return error

    def format_error(self, as_flags: bool = False) -> str:
        """List the suggestions on separate lines, unless one sentence holds them."""
        lines = []
        for suggestion in self.suggestions:
            option, values = suggestion.option, suggestion.values
            for index, assignment in enumerate(suggestion.assignments or [f"{option}=…"]):
                question = suggestion.question
                if option == "roles" and values:
                    assignment = f"roles={_format_json(_abbreviate_roles(values[index]))}"
                    if change := _format_role_change(values[0], values[index]):
                        question, assignment = "The first, and also", change
                if as_flags:
                    assignment = f"--reading {shlex.quote(assignment)}"
                elif option != "roles" and len(assignment) > _MAX_LISTED_LENGTH:
                    assignment = f"{assignment[:_MAX_LISTED_LENGTH]}… (complete in `answers`)"
                lines.append(" ".join(filter(None, ["-", question, assignment])))
        is_short = len(self.suggestions) == 1 and len(str(self.suggestions[0])) < _MAX_INLINE_LENGTH
        if not lines or (is_short and not as_flags):
            return str(self)
        options = "one of these reading options" if len(lines) > 1 else "this reading option"
        return "\n".join([f"{self.table}: {self.message} Set {options}:", *lines])


def _format_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _format_role_change(first: dict[str, str], roles: dict[str, str]) -> str | None:
    """Return the assignment that turns a long `first` into `roles`, if one is enough."""
    changed = [name for name in roles if roles[name] != first.get(name)]
    is_long = len(_format_json(first)) > _MAX_LISTED_LENGTH
    if is_long and len(changed) == 1 and roles.keys() == first.keys() and "=" not in changed[0]:
        return f"roles.{changed[0]}={roles[changed[0]]}"
    return None


def _abbreviate_roles(roles: dict[str, str]) -> dict[str, str]:
    """Replace the most frequent role with `*`, unless the order of its columns matters."""
    counts = Counter(role for role in roles.values() if role in ("value", "ignore", "covariate"))
    is_short = len(_format_json(roles)) <= _MAX_LISTED_LENGTH
    if is_short or not counts or any("*" in name for name in roles):
        return roles
    [(default, _)] = counts.most_common(1)
    return {name: role for name, role in roles.items() if role != default} | {"*": default}


@contextmanager
def use_table_name(name: str) -> Iterator[None]:
    with _table_name.set(name):
        yield


@contextmanager
def collect_issues() -> Iterator[list[ReadIssue]]:
    """Receive the notes that are reported in this context. An outer context does not see them."""
    with _issues.set(issues := list[ReadIssue]()):
        yield issues


@contextmanager
def omit_suggestions() -> Iterator[None]:
    """Use this where the user cannot set reading options, as with JSON."""
    with _can_set_options.set(False):
        yield


def can_set_options() -> bool:
    return _can_set_options.get()


def _create_issue(
    code: str, severity: Severity, message: str, suggestions: Sequence[Suggestion | None]
) -> ReadIssue:
    """A suggestion that does not apply is None."""
    table = _table_name.get()
    has_options = can_set_options() and table in ("y", "x", "z")  # unlike new_rows and observed
    applicable = list(filter(None, suggestions)) if has_options else []
    return ReadIssue(table, code, severity, message, applicable)


def report_issue(
    code: str, message: str, *suggestions: Suggestion | None, severity: Severity = "info"
) -> None:
    """A schema may be applied more than once, so a repeated note is ignored."""
    issue, issues = _create_issue(code, severity, message, suggestions), _issues.get()
    if issues is not None and str(issue) not in map(str, issues):
        issues.append(issue)


def create_error(code: str, message: str, *suggestions: Suggestion | None) -> InputError:
    return _create_issue(code, "error", message, suggestions).to_error()


def add_suggestion(error: InputError, suggestion: Suggestion) -> InputError:
    if (issue := error.read_issue) is None:
        return error
    return replace(issue, suggestions=(*issue.suggestions, suggestion)).to_error()


def require_distinct(
    labels: Sequence[str], subject: str, advice: str = "Keep one of each."
) -> None:
    if len(set(labels)) < len(labels):
        raise InputError(describe_duplicates(labels, subject, advice), code="duplicate_id")


def describe_duplicates(labels: Sequence[str], subject: str, advice: str) -> str:
    duplicates = [label for label, count in Counter(labels).items() if count > 1]
    return f"{subject} must differ, but these repeat: {quote_list(duplicates)}. {advice}"
