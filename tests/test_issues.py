"""`Issue`, the replies and errors that carry it, and the table of its codes."""

import ast
import pickle
import re
from collections import defaultdict

import numpy as np
import pytest

import sidefill
from harness.jobs import ROOT
from sidefill import InputError, Issue
from sidefill.schemas.base import ResponseWithIssues
from tests.support.issues import raises_code

FORWARDING_MODULES = ("errors.py", "dataset.py", "reporting.py")  # They pass on others' codes.
ISSUE = Issue("example", "warning", "A message.", ("A suggestion.",))


def test_reply_derives_notes_from_issues_and_round_trips():
    reply = ResponseWithIssues(issues=[ISSUE])
    assert reply.notes == ["A message. A suggestion."]
    assert ResponseWithIssues.model_validate_json(reply.model_dump_json()) == reply
    assert pickle.loads(pickle.dumps(reply)) == reply


def test_reply_of_previous_release_keeps_notes():
    reply = ResponseWithIssues.model_validate({"notes": ["A note."]})
    del vars(reply)["issues"]
    restored = pickle.loads(pickle.dumps(reply))
    assert (restored.notes, restored.issues) == (["A note."], [])


def test_error_keeps_issue_through_pickle():
    error = pickle.loads(pickle.dumps(InputError("A message.", code="example")))
    assert error.issue == Issue("example", "error", "A message.")
    error = pickle.loads(pickle.dumps(InputError("A message.", suggestions=("A suggestion.",))))
    assert (str(error), error.issue.message) == ("A message. A suggestion.", "A message.")


def iterate_calls(*directories):
    for directory in directories:
        for path in (ROOT / directory).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Call):
                    yield path, getattr(node.func, "id", getattr(node.func, "attr", "")), node


def list_literals(node):
    """Return the values of a constant, or of the constant branches of a conditional."""
    if isinstance(node, ast.IfExp):
        return list_literals(node.body) + list_literals(node.orelse)
    return [node.value] if isinstance(node, ast.Constant) else []


def get_keyword(call, name):
    return next((keyword.value for keyword in call.keywords if keyword.arg == name), None)


@pytest.mark.slow
def test_documented_codes_and_severities_match_source():
    documented = defaultdict(set)
    text = (ROOT / "docs/issues.md").read_text("utf-8")
    for codes, severities in re.findall(r"(?m)^\| (`.*?`) \| ([a-z, ]+) \| ", text):
        for code in re.findall(r"`(\w+)`", codes):
            documented[code] |= set(severities.split(", "))
    used = defaultdict(set)
    for path, name, call in iterate_calls("sidefill", "service", "worker", "cli"):
        if name == "Issue" and path.name not in FORWARDING_MODULES:
            assert list_literals(call.args[0]), f"{path}:{call.lineno}: the code is not a literal"
            for code in list_literals(call.args[0]):
                used[code] |= set(list_literals(call.args[1]))
        elif name == "report_issue":
            for code in list_literals(call.args[0]):
                severity = get_keyword(call, "severity") or ast.Constant("info")
                used[code] |= set(list_literals(severity))
        elif name == "drop_with_note":
            for code in list_literals(call.args[2]):
                used[code].add("info")
        elif name == "create_error":
            for code in list_literals(call.args[0]):
                used[code].add("error")
        elif name.endswith("Error"):
            for code in list_literals(get_keyword(call, "code")):
                used[code].add("error")
    assert used.keys() == documented.keys()
    assert [code for code in used if not used[code] <= documented[code]] == []


@pytest.mark.slow
def test_every_error_of_reading_fit_or_query_has_code():
    packages = "core", "fitting", "assessment", "queries", "ingest"
    uncoded = [
        f"{path}:{call.lineno}"
        for path, name, call in iterate_calls(*(f"sidefill/{package}" for package in packages))
        if name in ("InputError", "FitError") and not get_keyword(call, "code")
    ]
    assert uncoded == []


REFUSED_OPTIONS = {
    "invalid_argument": {"draws": -1},
    "conflicting_options": {"pattern": True, "gaps": "low"},
    "value_outside_support": {"family": "binary"},
}
Y = np.arange(12.0).reshape(4, 3)


def test_fit_refusal_has_code():
    for code, options in REFUSED_OPTIONS.items():
        with raises_code(code):
            sidefill.fit(Y, **options)


def test_service_refusal_has_code(service):
    with sidefill.Client(service.url) as client:
        with raises_code("value_outside_support"):
            client.submit(Y, family="binary")
        dataset_id = service.http.post("/v1/datasets", json={"y": Y.tolist()}).json()["id"]
    for code, options in REFUSED_OPTIONS.items():
        response = service.http.post(
            "/v1/jobs", json={"dataset_id": dataset_id, "options": options}
        )
        assert (response.status_code, response.json()["code"]) == (422, code)
