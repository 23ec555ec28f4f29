"""The arguments and options that several commands share."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from sidefill.errors import InputError

DEFAULT_URL = "http://127.0.0.1:8000"
DEFAULT_OUTPUT_DIRECTORY = Path("sidefill-output")

ResultArgument = Annotated[
    str,
    Argument(metavar="RESULT", help="A directory that fit wrote, a result.npz, or a job's id."),
]
Url = Annotated[
    str | None,
    Option(help="The server's URL, or else SIDEFILL_URL.", show_default=DEFAULT_URL),
]
OutputDirectory = Annotated[Path, Option("--out", help="The output directory.")]
Level = Annotated[float, Option(help="The intervals' coverage probability.")]
Order = Annotated[
    Literal["highest", "lowest"] | None,
    Option(help="Which values the report ranks as best.", show_default="highest"),
]
RowCovariates = Annotated[Path | None, Option(help="The covariates of Y's rows.")]
ColumnCovariates = Annotated[Path | None, Option(help="The covariates of Y's columns.")]
Seed = Annotated[int | None, Option(help="The random seed, for a reproducible fit.")]
Webhook = Annotated[str | None, Option(help="A URL that the server calls when the job ends.")]
FitAssignments = Annotated[
    list[str] | None,
    Option("--option", metavar="NAME=VALUE", help="A fit option, such as rank=8. Repeatable."),
]
ReadingAssignments = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="A reading option, such as y.sheet=2024. Repeatable."),
]


def parse_fit_options(
    assignments: list[str] | None, reading: list[str] | None, **flags: Any
) -> dict[str, Any]:
    """Return the keywords of `fit`, from --option, --reading and the options' own `flags`.

    A value is parsed as JSON, or else kept as a string.
    """
    from sidefill.schemas.assignments import nest_options, parse_assignments
    from sidefill.schemas.options import FitOptions

    options: dict[str, Any] = parse_assignments(assignments or [])
    for name, text in options.items():
        if not isinstance(text, str):  # from an assignment that was a JSON object
            continue
        is_pair = name.partition(".")[0] == "bounds" and "," in text and text[0] not in "[{"
        with suppress(ValueError):
            options[name] = json.loads(f"[{text}]" if is_pair else text)
    options = nest_options(options, ("family", "bounds", "censoring", "theory"))
    if unknown := sorted(options.keys() - FitOptions.model_fields.keys()):
        known = ", ".join(FitOptions.model_fields)
        raise InputError(f"--option: Unknown fit option {unknown[0]!r}. The options are {known}.")
    for name, value in flags.items():
        if value is not None and options.setdefault(name, value) != value:
            raise InputError(f"--{name} conflicts with --option {name}. Set only one of them.")
    return options | {"reading": parse_assignments(reading or [])}
