"""The commands that fit, check files and manage jobs."""

import io
import json
import shlex
import signal
import subprocess
import zipfile

import pandas as pd
import psutil
import pytest

import sidefill
from harness.jobs import (
    ENDLESS,
    make_dataset_body,
    submit_files,
    submit_job,
    wait_for_success,
)
from harness.processes import SIDEFILL, build_environment, wait_until
from tests.support.cases import case_table
from tests.support.commands import run_command
from tests.support.frames import QUICK, birds

FIT_ARGUMENTS = ["fit", "y.csv", "--x", "x.csv", "--z", "z.csv", "--seed", "1"]
QUICK_FLAGS = [f"--option={name}={value}" for name, value in QUICK.items()]


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    """The working directory, which holds the example's tables."""
    monkeypatch.chdir(tmp_path)
    run_command("example", ".")
    return tmp_path


def test_local_fit_remote_fit_and_download_write_identical_files(directory, service):
    command = [SIDEFILL, *FIT_ARGUMENTS, "--out", "local"]
    output = subprocess.check_output(command, env=build_environment(), text=True)
    assert "passed validation on" in output and "note: x: 'family'" in output
    output = run_command(*FIT_ARGUMENTS, "--out", "remote", "--url", service.url).stdout
    job_id = output.split()[2].rstrip(".")
    run_command("jobs", "download", job_id, "--out", "download", "--url", service.url)
    for path in (directory / "local").iterdir():
        assert path.read_bytes() == (directory / "remote" / path.name).read_bytes()
        assert path.read_bytes() == (directory / "download" / path.name).read_bytes()
    y, lower, mean = (
        pd.read_csv(name, index_col=0)
        for name in ("y.csv", "local/lower.csv", "local/completed.csv")
    )
    assert (lower < mean).equals(y.isna())


def test_level_and_order_apply_to_report_and_summary(directory):
    flags = "--level=0.8", "--order=lowest", "--model=latent", "--draws=20", "--option=chains=2"
    output = run_command(*FIT_ARGUMENTS, *flags).stdout
    for text in output, (directory / "sidefill-output/report.html").read_text("utf-8"):
        assert "(80% interval" in text and "has the lowest" in text


def test_jobs_cancels_lists_and_shows_job(service):
    job_id = submit_job(service.http, make_dataset_body(), **ENDLESS).rpartition("/")[2]
    assert "cancelled" in run_command("jobs", "--url", service.url, "cancel", job_id).stdout
    newest = run_command("jobs", "--url", service.url).stdout.splitlines()[1]
    assert newest.split()[:2] == [job_id, "cancelled"]
    info = json.loads(run_command("jobs", "show", job_id, "--url", service.url).stdout)
    assert info["id"] == job_id


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit y.csv --option chainz=2", "'chainz'"),
        ("fit y.csv --option x=2", "Unknown fit option 'x'"),
        ("update . y.csv --option y=2", "Unknown fit option 'y'"),
        ("impute y.csv --seed 1 --option seed=2", "--seed conflicts"),
        ("fit y.csv --bounds 1 9 --option bounds=1,9 --draws 2", "--draws: "),
        ("fit y.csv --name trial", "--url"),
        ("fit y.csv --out x.csv/out", "x.csv is not a writable directory"),
        ("fit y.csv --reading y.decimal=,", "not a number"),
        ("ranking . --top 0", "--top: "),
        ("next . --top 3", "Set --goal to best"),
        ("ranking .", "result.npz: No such file"),
    ],
)
def test_error_is_one_line_plus_suggested_flags_and_writes_nothing(directory, arguments, expected):
    message, *suggestions = run_command(*arguments.split(), status=1).stderr.splitlines()
    assert message.startswith("error: ") and expected in message
    assert all(text.startswith("- ") and " --reading " in text for text in suggestions)
    assert sorted(path.name for path in directory.iterdir()) == ["x.csv", "y.csv", "z.csv"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("jobs download absent --level 95", "0.95"),
        ("ranking .", "must be a job's id"),
        ("fit y.csv --start-from .", "must be a job's id"),
    ],
)
def test_remote_command_validates_arguments_locally(service, arguments, expected):
    assert expected in run_command(*arguments.split(), "--url", service.url, status=1).stderr


def test_worker_without_redis_url_names_setting():
    process = subprocess.run(
        [SIDEFILL, "worker"], env=build_environment(), capture_output=True, text=True
    )
    [message] = process.stderr.splitlines()
    assert process.returncode == 1
    assert message.startswith("error: ") and "SIDEFILL_REDIS_URL" in message


@pytest.mark.parametrize("cpu_seconds", [0.15, 0.4, 0.7, 1.5])
def test_sigint_exits_silently_at_any_time(cpu_seconds):
    command = [SIDEFILL, *FIT_ARGUMENTS, "--draws", "50000000"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        # Wait by CPU time, since on a busy machine the interpreter may not have started.
        get_cpu_times = psutil.Process(process.pid).cpu_times
        wait_until(lambda: sum(get_cpu_times()[:2]) >= cpu_seconds, interval=0.01)
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", 130)


def test_check_prints_preview():
    output = run_command("check", "y.csv", "x.csv", "--z", "z.csv").stdout
    for expected in "line01", "Joined by id (exact)", "durum, spring, winter":
        assert expected in output


def test_suggested_flags_resolve_read_error(directory):
    (directory / "ambiguous.csv").write_text("id;a;b\nr;1.234;5\ns;2;\n")
    suggestion = run_command("check", "ambiguous.csv", status=1).stderr.splitlines()[-1]
    output = run_command("check", "ambiguous.csv", *shlex.split(suggestion)[-2:], "--json").stdout
    assert json.loads(output)["y"]["rows"] == [[1234, 5], [2, None]]


def test_remote_fit_respects_sums_and_column_bounds(service):
    y = case_table("known-total-not-used")
    y.assign(score=y.adult.rank(pct=True).clip(0.2, 0.9) * 7).to_csv("y.csv")
    options = ["--option", "bounds.score=1,6.5", "--option", "draws=50", "--seed", "1"]
    options += ["--option", "outliers=keep"]  # A sum does not apply to an excluded outlier.
    run_command("fit", "y.csv", *options, "--out", "out", "--url", service.url)
    completed = sidefill.Result.load("out/result.npz").completed()
    assert (completed.mean[y.columns[:4]].sum(axis=1) - y.total).abs().max() < 1e-9
    assert completed.lower.score.min() >= 1 and completed.upper.score.max() <= 6.5


def test_impute_and_imputations_commands_match_routes(directory, service):
    (directory := directory / "birds").mkdir()
    birds(gaps=0.1).to_csv(path := directory / "y.csv", index=False)
    assert "y-filled.csv" in run_command("impute", path, *QUICK_FLAGS).stdout
    assert "overwrite" in run_command("impute", path, "--out", path, status=1).stderr
    job = wait_for_success(service.http, submit_files(service.http, directory, **QUICK))
    response = service.http.post(f"{job}/filled", content=path.read_bytes())
    assert response.content == (directory / "y-filled.csv").read_bytes() != path.read_bytes()
    assert response.headers["Sidefill-Filled-Cells"] == str(birds(gaps=0.1).isna().sum(axis=None))
    run_command("impute", path, "--count=2", *QUICK_FLAGS)
    response = service.http.post(f"{job}/filled?count=2&seed=1", content=path.read_bytes())
    with zipfile.ZipFile(io.BytesIO(response.content)) as archive:
        assert archive.namelist() == ["filled-1.csv", "filled-2.csv"]
        assert archive.read("filled-2.csv") == (directory / "y-filled-2.csv").read_bytes()
    response = service.http.post(f"{job}/filled", content=path.read_bytes() + b"tern,,,,,\n")
    [issue] = json.loads(response.headers["Sidefill-Issues"])
    assert issue["code"] == "rows_not_fitted" and "5 cells" in issue["message"]
    mice_csv = service.http.get(f"{job}/imputations?format=mice&count=2").text
    flags = ["--url", service.url, "--count=2", "--format=mice"]
    assert mice_csv == run_command("imputations", job.rpartition("/")[2], *flags).stdout
    assert mice_csv.startswith(".imp,.id,species,") and mice_csv.count("\n") == 1 + 3 * 90
