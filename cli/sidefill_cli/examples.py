"""`sidefill example`."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from sidefill.errors import InputError

ExampleKind = Literal["trial", "book", "experiment", "counts", "assay", "ratings"]


def write_example(
    directory: Annotated[Path, Argument(help="The directory for y.csv, x.csv and z.csv.")],
    kind: Annotated[ExampleKind, Option(help="The kind of data.")] = "trial",
) -> None:
    """Write simulated tables: yields, a field book, a split plot, counts, an assay or ratings."""
    from sidefill.example import simulate_tables

    contents = {
        directory / f"{name}.csv": frame.to_csv().encode()
        for name, frame in simulate_tables(kind).items()
    }
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} already exists. Choose another directory.")
    directory.mkdir(parents=True, exist_ok=True)
    arguments = []
    for path, content in contents.items():
        path.write_bytes(content)
        arguments += [str(path)] if path.stem == "y" else [f"--{path.stem}", str(path)]
    arguments += ["--out", str(directory / "out")]
    print(f"Wrote simulated tables. Try:\n  sidefill fit {shlex.join(arguments)}")
