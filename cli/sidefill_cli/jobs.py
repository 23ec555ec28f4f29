"""`sidefill jobs`: list, show, cancel, delete and download a server's jobs."""

from typing import Annotated, Any, cast

from typer import Argument, Context, Option, Typer

from sidefill_cli.options import DEFAULT_OUTPUT_DIRECTORY, Level, Order, OutputDirectory, Url
from sidefill_cli.sources import create_client
from sidefill_cli.terminal import sanitize_text

app = Typer(help="Manage a server's jobs. Put any key in SIDEFILL_API_KEY.")

JobId = Annotated[str, Argument(metavar="JOB", help="The job's id.")]


@app.callback(invoke_without_command=True)
def _list_by_default(context: Context, url: Url = None) -> None:
    if context.invoked_subcommand is None:
        list_jobs(context)


@app.command("list")
def list_jobs(
    context: Context,
    url: Url = None,
    limit: Annotated[int, Option(min=1, help="The maximum number of jobs.")] = 20,
    status: Annotated[
        str | None, Option(help="Only those queued, running, succeeded, failed or cancelled.")
    ] = None,
) -> None:
    """List jobs, the newest first."""
    jobs = create_client(context).jobs(limit, status=cast(Any, status))  # The server validates it.
    if not jobs:
        print("No jobs.")
        return
    print(f"{'id':<26}{'status':<11}{'done':>4}  {'trust':<9}{'created':<18}name")
    for job in jobs:
        created = job.created_at.astimezone().strftime("%Y-%m-%d %H:%M")
        name = sanitize_text(job.name or job.files.get("y", ""))
        progress, trust = job.progress.fraction, job.verdict.trust if job.verdict else ""
        print(f"{job.id:<26}{job.status:<11}{progress:>4.0%}  {trust:<9}{created:<18}{name}")


@app.command("show")
def show_job(context: Context, job_id: JobId, url: Url = None) -> None:
    """Print a job's state as JSON."""
    print(create_client(context).job(job_id).info().model_dump_json(indent=2))


@app.command("cancel")
def cancel_job(context: Context, job_id: JobId, url: Url = None) -> None:
    """Stop a queued or running job."""
    print(f"Job {job_id} is {create_client(context).job(job_id).cancel().status}.")


@app.command("delete")
def delete_job(context: Context, job_id: JobId, url: Url = None) -> None:
    """Delete a job and its result."""
    create_client(context).job(job_id).delete()
    print(f"Job {job_id} is deleted.")


@app.command("download")
def download_job(
    context: Context,
    job_id: JobId,
    output_directory: OutputDirectory = DEFAULT_OUTPUT_DIRECTORY,
    level: Level = 0.95,
    order: Order = None,
    url: Url = None,
) -> None:
    """Wait for a job, and write the same files as fit."""
    from sidefill_cli import outputs

    outputs.validate_output(output_directory, level, ())
    result = create_client(context).job(job_id).result()
    outputs.write_outputs(result, output_directory, level, order)
