"""The command line reports what it left unfilled, and keeps private data private."""

import os
import stat

import pandas as pd
import pytest
from typer.testing import CliRunner

from sidefill_cli.commands import create_app
from tests.exports.support import INCOMPLETE
from tests.support.frames import QUICK

OPTIONS = [f"--option={name}={value}" for name, value in QUICK.items()]


def run_command(*arguments):
    result = CliRunner().invoke(
        create_app(), [*map(str, arguments), *OPTIONS], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result.output


def get_mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def source(tmp_path):
    frame = INCOMPLETE[["bill", "mass"]].astype(object).rename("b{}".format)
    frame.iloc[0, 0] = "<31"
    frame.to_csv(path := tmp_path / "y.csv", index_label="id")
    previous_mask = os.umask(0o022)
    yield path
    os.umask(previous_mask)


@pytest.mark.slow
def test_impute_copies_file_mode_and_prints_issues(source):
    for mode in (0o444, 0o600, 0o664):  # each run replaces the previous copy
        source.chmod(mode)
        output = run_command("impute", source)
        assert get_mode(source.with_name("y-filled.csv")) == mode
    assert "with an estimate in 1 cell" in output
    assert sorted(path.name for path in source.parent.iterdir()) == ["y-filled.csv", "y.csv"]


def test_impute_count_writes_numbered_copies(source):
    run_command("impute", source, "--count=2")
    original = pd.read_csv(source)
    first, second = (pd.read_csv(source.with_name(f"y-filled-{n}.csv")) for n in (1, 2))
    assert first.notna().all(axis=None) and first.id.equals(original.id)
    assert first.mass.where(original.mass.notna()).equals(original.mass)
    assert (first.mass != second.mass)[original.mass.isna()].mean() > 0.8
    assert first.bill[0] != second.bill[0] and max(first.bill[0], second.bill[0]) <= 31


@pytest.mark.slow
def test_impute_count_rejects_replicates(tmp_path):
    records = [f"r{index % 5},c{index % 3},{index or ''}" for index in range(30)]
    (path := tmp_path / "y.csv").write_text("\n".join(["row,column,value", *records]))
    result = CliRunner().invoke(
        create_app(), ["impute", str(path), "--count=2", "--option=draws=9"]
    )
    assert result.exit_code == 1 and "roles.NAME=group" in result.output


@pytest.mark.slow
def test_fit_and_update_outputs_are_as_private_as_inputs(source):
    (first := source.with_name("first")).mkdir()
    (first / "completed.csv").write_text("of an earlier fit")
    source.chmod(0o400)
    run_command("fit", source, "--out", first)
    (additions := source.with_name("more.csv")).write_text("row,column,value\nnew,bill,41.25\n")
    run_command("update", first, additions, "--out", second := source.with_name("second"))
    assert {get_mode(path) for path in (*first.iterdir(), *second.iterdir())} == {0o600}
    assert os.umask(0o022) == 0o022
