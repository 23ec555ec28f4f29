"""`sidefill impute`. Imports are deferred, so that `sidefill --help` is fast."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import sidefill
from sidefill.system.garbage_collection import pause_garbage_collection
from sidefill_cli.options import (
    ColumnCovariates,
    FitAssignments,
    ReadingAssignments,
    RowCovariates,
    Seed,
    parse_fit_options,
)
from sidefill_cli.permissions import write_with_mode


def impute_file(
    file: Annotated[Path, Argument(help="The table with missing values.")],
    out: Annotated[
        Path | None,
        Option(help="The file to write.", show_default="FILE, with -filled in its name"),
    ] = None,
    statistic: Annotated[
        Literal["mean", "median"],
        Option(help="The imputed statistic. A median is a value that could occur."),
    ] = "mean",
    count: Annotated[
        int | None,
        Option(help="Write this many numbered copies, for multiple imputation."),
    ] = None,
    x: RowCovariates = None,
    z: ColumnCovariates = None,
    seed: Seed = None,
    assignments: FitAssignments = None,
    reading: ReadingAssignments = None,
) -> None:
    """Write a copy of a file with its missing values imputed, in the same format and layout."""
    with pause_garbage_collection():
        from sidefill.exports.filled_file import draw_filled_files, fill_file, require_writable
        from sidefill.ingest.limits import Limits
        from sidefill.schemas.queries import ImputationsRequest

    content = file.read_bytes()
    request = None if count is None else ImputationsRequest.parse_input({"count": count})
    out = out or _add_to_stem(file, "-filled")
    paths = [_add_to_stem(out, f"-{number + 1}") for number in range(count or 0)] or [out]
    for path in paths:
        _require_output_path(path, file, [source for source in (file, x, z) if source])
    require_writable(content, Limits())
    result = sidefill.fit(file, x, z, **parse_fit_options(assignments, reading, seed=seed))
    if request:
        request = request.model_copy(update={"seed": result.options["seed"]})
        copies = draw_filled_files(content, result._fit, request, Limits())
    else:
        copies = iter([fill_file(content, result._fit, statistic, Limits())])
    for path, filled in zip(paths, copies, strict=True):
        write_with_mode(path, filled.content, file)
    for note in result.notes:
        print(f"note: {note}")
    print(result.verdict.headline)
    for reason in result.verdict.reasons:
        print(f"warning: {reason}")
    for issue in filled.issues:
        print(f"{'note' if issue.severity == 'info' else 'warning'}: {issue}")
    written = f"{paths[0]} to {paths[-1]}, each" if len(paths) > 1 else f"{paths[0]},"
    print(f"Wrote {written} with {filled.filled_count:,} cells filled.")


def _add_to_stem(path: Path, text: str) -> Path:
    suffix = "".join(path.suffixes[-2 if path.suffix == ".gz" else -1 :])
    return path.parent / f"{path.name.removesuffix(suffix)}{text}{suffix}"


def _require_output_path(path: Path, file: Path, sources: list[Path]) -> None:
    if path.exists() and any(map(path.samefile, sources)):
        raise sidefill.InputError(f"The output would overwrite {path}. Choose another --out.")
    if path.is_dir() or not path.parent.is_dir():
        raise sidefill.InputError(f"--out must name a file in an existing directory, not {path}.")
    if path.suffix.lower() != file.suffix.lower() and path.suffix and file.suffix:
        raise sidefill.InputError(f"The copy keeps its format, so --out must end in {file.suffix}.")
