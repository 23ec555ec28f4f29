"""Run a group of benchmarks, or one: python -m benchmarks accuracy.frames --data DATA

Each module of a group defines `run(arguments)`, which returns False if it exceeds a limit.
"""

import argparse
import pkgutil
from importlib import import_module
from pathlib import Path

from benchmarks.regression.support.environments import RELEASE

GROUPS = ("accuracy", "trust", "speed", "growing", "service", "references", "regression")
DATA_LAYOUT = """
DATA/{data,hard,frames,trials,designs,series}/NAME holds y.csv, and any x.csv, z.csv and
holdout.csv. DATA/reference holds the paper's results in paper-tables.csv (model, n, p, missing,
metric, lmc, mala, ols), and lme4's in designs.csv (dataset, treatment, first, second, difference,
sed).
"""


def list_benchmarks(group: str) -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).with_name(group))])
    return [f"{group}.{module.name}" for module in modules if not module.ispkg]


def build_parser(names: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, epilog=DATA_LAYOUT)
    parser.add_argument("names", nargs="+", choices=names)
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("../shared"),
        help="the directory of real data sets",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("benchmark-output"), help="for tables and caches"
    )
    parser.add_argument("--revision", default=RELEASE, help="the git revision to compare with")
    parser.add_argument("--only", nargs="+", metavar="GLOB", help="the cases, such as data/ants")
    regression = parser.add_argument_group("regression")
    regression.add_argument("--seeds", nargs="+", type=int, default=[1], help="of each real fit")
    regression.add_argument("--accept", metavar="REASON", help="accept the differences in reading")
    return parser


def main() -> int:
    benchmarks = {name: [name] for group in GROUPS for name in list_benchmarks(group)}
    benchmarks |= {group: list_benchmarks(group) for group in GROUPS}
    # It checks a refactoring. Seeded numbers may differ between releases.
    benchmarks["regression"].remove("regression.seeded")
    arguments = build_parser(sorted(benchmarks)).parse_args()
    arguments.data = arguments.data.resolve()
    arguments.out.mkdir(parents=True, exist_ok=True)
    has_passed = True
    for name in (name for selection in arguments.names for name in benchmarks[selection]):
        has_passed &= import_module(f"benchmarks.{name}").run(arguments) is not False
    return 0 if has_passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
