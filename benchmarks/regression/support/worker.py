"""Run a support module's cases in this interpreter. `Environment.run_cases` starts it.

stdin maps each output path to a case's argument. stdout maps the paths of crashed cases to their
tracebacks, which are not cached.
"""

import json
import os
import sys
import traceback
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

import sidefill


def main() -> None:
    if Path(sidefill.__file__).resolve().parents[1] != Path.cwd():
        raise SystemExit(f"Expected sidefill in {Path.cwd()}, but imported {sidefill.__file__}.")
    run_case = import_module(f"{__package__}.{sys.argv[1]}").run_case
    crashes = {}
    for output_path, argument in json.load(sys.stdin).items():
        try:
            with warnings.catch_warnings(action="ignore"), redirect_stdout(sys.stderr):
                output = run_case(argument)
        except Exception:
            crashes[output_path] = {"crash": traceback.format_exc()}
            continue
        temporary_path = Path(f"{output_path}.{os.getpid()}")
        temporary_path.parent.mkdir(parents=True, exist_ok=True)
        temporary_path.write_text(json.dumps(output), "utf-8")
        temporary_path.replace(output_path)
    json.dump(crashes, sys.stdout)


if __name__ == "__main__":
    main()
