"""Resolve a command's RESULT argument to a file or to a job on a server."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from typer import Context

import sidefill
from sidefill_cli.options import DEFAULT_URL

if TYPE_CHECKING:
    from sidefill.stored_fit import StoredFit

_JOB_ID_PATTERN = re.compile("[0-9a-f]{24}")


def create_client(context: Context) -> sidefill.Client:
    """--url may precede a subcommand or follow it."""
    parent_url = context.parent.params.get("url") if context.parent else None
    url = context.params["url"] or parent_url or os.environ.get("SIDEFILL_URL") or DEFAULT_URL
    return context.with_resource(sidefill.Client(url, retries=3))


def find_job(context: Context) -> sidefill.Job | None:
    """Return the job that RESULT names, or None if RESULT is a path."""
    source = context.params["result"]
    if context.params["url"]:
        reject_path(source)
    is_job_id = not Path(source).exists() and _JOB_ID_PATTERN.fullmatch(source)
    return create_client(context).job(source) if context.params["url"] or is_job_id else None


def reject_path(source: str) -> None:
    """A server cannot read a local result."""
    if Path(source).exists() and not _JOB_ID_PATTERN.fullmatch(source):
        raise sidefill.InputError(f"With --url, RESULT must be a job's id, not the path {source}.")


def get_result_path(source: str) -> Path:
    return Path(source, "result.npz") if Path(source).is_dir() else Path(source)


def load_result(source: str) -> sidefill.Result:
    return sidefill.Result.load(get_result_path(source))


def load_fit(context: Context) -> StoredFit:
    """Load RESULT for a query, and print its verdict unless that is `good`."""
    job = find_job(context)
    result = job.result() if job else load_result(context.params["result"])
    if (verdict := result.verdict).trust != "good":
        print("warning:", verdict.headline, *verdict.reasons, file=sys.stderr)
    return result._fit
