"""Check that the recorded corpus and the real data sets are read as the baseline reads them."""

import hashlib
import json
import lzma
from argparse import Namespace
from collections.abc import Iterator, Mapping
from itertools import islice, zip_longest
from operator import itemgetter
from pathlib import Path
from typing import Any

from benchmarks.regression.support.environments import (
    RELEASE,
    get_working_tree,
    hash_files,
    prepare_revision,
    select_names,
)

CORPUS_PATH = Path(__file__).with_name("reading_corpus.json.xz")
ACCEPTED_PATH = Path(__file__).with_name("reading_accepted.json")
DATA_GROUPS = ("data", "hard", "frames", "trials", "designs", "series")
TEXT_DEFAULTS = (("encoding", "utf-8"), ("decimal", "."), ("percent", False))
MAX_PRINTED_DIFFERENCES = 12
MAX_PRINTED_ITEMS = 2
MAX_PRINTED_LENGTH = 160


def load_corpus() -> dict[str, dict[str, Any]]:
    """Return the `input` and the release's `expected` outcome, by case name."""
    return json.loads(lzma.decompress(CORPUS_PATH.read_bytes()))


def load_accepted() -> dict[str, dict[str, str]]:
    """Return the `reason` and the accepted outcome's `digest`, by case name."""
    return {
        name: {"reason": reason, "digest": digest}
        for reason, digests in json.loads(ACCEPTED_PATH.read_text("utf-8")).items()
        for name, digest in digests.items()
    }


def list_real_inputs(data_directory: Path) -> dict[str, dict[str, Any]]:
    inputs = {}
    for group in DATA_GROUPS:
        for y_path in sorted(data_directory.glob(f"{group}/*/y*.csv")):
            paths = [y_path, y_path.with_name("x.csv"), y_path.with_name("z.csv")]
            inputs[y_path.relative_to(data_directory).as_posix()] = {
                "paths": [str(path) if path.exists() else None for path in paths],
                "reading": {},
                "digest": hash_files(filter(Path.exists, paths)),  # It invalidates the cache.
            }
    return inputs


def normalize_outcome(outcome: Mapping[str, Any]) -> dict[str, Any]:
    """Remove the details that do not affect how any table is read."""
    normalized = dict(outcome)
    if "answers" in outcome:
        normalized["answers"] = [normalize_answer(answer) for answer in outcome["answers"]]
    for name in outcome.keys() & {"rows", "columns"}:
        if parts := outcome[name].get("parts"):  # `is_season` follows from a part's name and kind.
            parts = [{key: part[key] for key in part if key != "is_season"} for part in parts]
            normalized[name] = outcome[name] | {"parts": parts}
    reading = dict(outcome.get("reading", {}))
    for name in reading.keys() & set("yxz"):
        if "delimiter" not in reading[name]:  # The source is typed, and not delimited text.
            options = reading[name].items()
            reading[name] = dict(option for option in options if option not in TEXT_DEFAULTS)
    normalized["reading"] = {name: value for name, value in reading.items() if value != {}}
    return normalized


def normalize_answer(answer: str | Mapping[str, Any]) -> str:
    """Group suggested roles. Order is kept within a role, where it orders the parts of an id."""
    assignment = answer if isinstance(answer, str) else answer["option"]
    if not assignment.startswith("roles="):
        return assignment
    roles = json.loads(assignment.removeprefix("roles="))
    return "roles=" + json.dumps(dict(sorted(roles.items(), key=itemgetter(1))))


def hash_outcome(outcome: Mapping[str, Any]) -> str:
    text = json.dumps(normalize_outcome(outcome), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def format_value(value: Any) -> str:
    text = "absent" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= MAX_PRINTED_LENGTH else f"{text[:MAX_PRINTED_LENGTH]}..."


def diff_values(path: str, expected: Any, actual: Any) -> Iterator[str]:
    if expected == actual:
        return
    if isinstance(expected, dict) and isinstance(actual, dict) and not path.endswith("]"):
        for key in expected | actual:
            yield from diff_values(f"{path}.{key}".lstrip("."), expected.get(key), actual.get(key))
    elif isinstance(expected, list) and isinstance(actual, list):
        pairs = list(zip_longest(expected, actual))
        indices = [index for index, (first, second) in enumerate(pairs) if first != second]
        yield f"{path}: length {len(expected)} -> {len(actual)}, {len(indices)} items differ"
        for index in indices[:MAX_PRINTED_ITEMS]:
            yield from diff_values(f"{path}[{index}]", *pairs[index])
    else:
        yield f"{path}: {format_value(expected)} -> {format_value(actual)}"


def describe_differences(expected: Mapping[str, Any], actual: Mapping[str, Any]) -> list[str]:
    if "crash" in actual:
        return [actual["crash"]]
    if ("error" in expected) != ("error" in actual):
        expected_text, actual_text = (
            f"refused {format_value(outcome)}"
            if "error" in outcome
            else f"read with {format_value(outcome.get('reading'))}"
            for outcome in (expected, actual)
        )
        return [f"{expected_text} -> {actual_text}"]
    differences = diff_values("", normalize_outcome(expected), normalize_outcome(actual))
    return list(islice(differences, MAX_PRINTED_DIFFERENCES))


def find_unaccepted_differences(
    expected: Mapping[str, Any], actual: Mapping[str, Any], accepted: Mapping[str, Any]
) -> dict[str, list[str]]:
    """An acceptance holds for one outcome, so a further change to its case is reported."""
    return {
        name: differences
        for name, outcome in actual.items()
        if (differences := describe_differences(expected[name], outcome))
        and accepted.get(name, {}).get("digest") != hash_outcome(outcome)
    }


def accept_outcomes(outcomes: Mapping[str, Any], reason: str) -> None:
    accepted = load_accepted()
    for name, outcome in outcomes.items():
        accepted[name] = {"reason": reason, "digest": hash_outcome(outcome)}
    by_reason: dict[str, dict[str, str]] = {}
    for name, entry in accepted.items():
        by_reason.setdefault(entry["reason"], {})[name] = entry["digest"]
    ACCEPTED_PATH.write_text(json.dumps(by_reason, indent=2, sort_keys=True) + "\n", "utf-8")


def run(arguments: Namespace) -> bool:
    corpus, real_inputs = load_corpus(), list_real_inputs(arguments.data.resolve())
    if not real_inputs:
        print(f"reading: {arguments.data} holds no data sets, so only the corpus is compared")
    inputs = {name: case["input"] for name, case in corpus.items()} | real_inputs
    inputs = {name: inputs[name] for name in select_names(inputs, arguments.only)}
    expected = {}
    if arguments.revision == RELEASE:
        expected = {name: case["expected"] for name, case in corpus.items()}
    if unrecorded := {name: case for name, case in inputs.items() if name not in expected}:
        baseline = prepare_revision(arguments.revision, arguments.out)
        expected |= baseline.run_cases("reading_cases", unrecorded)
    actual = get_working_tree(arguments.out).run_cases("reading_cases", inputs)
    failures = find_unaccepted_differences(expected, actual, load_accepted())
    for name, differences in failures.items():
        print(name, f"input: {format_value(inputs[name])}", *differences, sep="\n    ")
    report = {
        name: {"input": inputs[name], "expected": expected[name], "actual": actual[name]}
        for name in failures
    }
    (arguments.out / "regression-reading.json").write_text(json.dumps(report, indent=1), "utf-8")
    if arguments.accept:
        outcomes = {name: actual[name] for name in failures if "crash" not in actual[name]}
        accept_outcomes(outcomes, arguments.accept)
        print(f"reading: accepted {len(outcomes)} differences in {ACCEPTED_PATH.name}")
        failures = failures.keys() - outcomes.keys()
    print(f"reading: {len(failures)} of {len(inputs)} cases differ from {arguments.revision}")
    return not failures
