"""Check that seeded fits and their queries give the baseline's numbers, bit for bit."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping

from benchmarks.regression.support.environments import (
    get_working_tree,
    prepare_revision,
    select_names,
)
from benchmarks.regression.support.seeded_cases import CASE_NAMES


def describe_differences(expected: Mapping[str, str], actual: Mapping[str, str]) -> list[str]:
    """Return a line for each query or stored group that differs. New outputs are allowed."""
    if crash := actual.get("crash") or expected.get("crash"):
        return [crash]
    paths_by_output = defaultdict(list)
    for path, value in expected.items():
        if actual.get(path) != value:
            paths_by_output[path.partition(".")[0]].append(path)
    return [
        f"{path}: {expected[path]} -> {actual.get(path, 'absent')}"
        + (f" (and {len(others)} more in {output})" if others else "")
        for output, (path, *others) in paths_by_output.items()
    ]


def run(arguments: Namespace) -> bool:
    cases = {name: name for name in select_names(CASE_NAMES, arguments.only)}
    expected = prepare_revision(arguments.revision, arguments.out).run_cases("seeded_cases", cases)
    actual = get_working_tree(arguments.out).run_cases("seeded_cases", cases)
    failure_count = 0
    for name in cases:
        if differences := describe_differences(expected[name], actual[name]):
            failure_count += 1
            print(name, *differences, sep="\n    ")
    print(f"seeded: {failure_count} of {len(cases)} cases differ from {arguments.revision}")
    return failure_count == 0
