"""The rankings, and the criteria that the findings, the report and the workbook share."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import sidefill
from benchmarks.trial_designs import simulate_trial
from sidefill.example import simulate_book
from sidefill.report import experiment, plots
from sidefill.report.sections.spatial import build_spatial_sections
from sidefill_cli.commands import create_app
from tests.report.support import (
    build_overview,
    fit_quickly,
    get_section,
    read_table,
    write_report,
)
from tests.support.cases import CASES


@pytest.fixture(scope="module")
def field_book():
    """One value for each cell, so that no mixed model is needed."""
    book = simulate_book().groupby(["variety", "site", "year"])[["yield", "oil"]].mean()
    return fit_quickly(book.reset_index(), model="latent")


@pytest.mark.slow
def test_default_order_is_stated_and_lowest_overrides(tmp_path):
    result = fit_quickly(CASES / "ic50-weakest-ranked-best" / "y.csv", model="latent")
    assert "If the lowest are, set order to lowest." in write_report(result, tmp_path)
    overview = build_overview(result, order="lowest")
    assert overview.sentences[0].startswith(("Compound C31 has the", "Compound C34 has the"))
    text = overview.model_dump_json()
    assert "assumed" not in text and "highest" not in text.lower()


def test_criteria_apply_to_headline_sections_and_workbook(field_book, tmp_path):
    criteria = {"order": "lowest", "over": ["site=Ames", "trait=oil"], "against": "v03", "top": 3}
    expected, overview = field_book.ranking(**criteria), build_overview(field_book, **criteria)
    assert f"{expected.index[0]} has the lowest average oil for site Ames" in overview.sentences[0]
    assert next(iter(read_table(overview.sections, "ranking"))) == expected.index[0]
    for site, cells in read_table(overview.sections, "places").items():
        ranking = field_book.ranking(over=[f"site={site}", "trait=oil"], order="lowest")
        assert cells["Lowest variety"].text == ranking.index[0]
    field_book.write_workbook(path := tmp_path / "book.xlsx", **criteria)
    sheets = pd.read_excel(path, ["ranking", "choice"], index_col=0)
    for sheet in sheets.values():
        assert list(sheet.index) == list(expected.index)
        assert sheet.to_numpy() == pytest.approx(expected[sheet.columns].to_numpy())
    assert "p_beats" in sheets["choice"] and "p_beats" not in sheets["ranking"]


def test_report_command_applies_criteria_to_saved_result(field_book, tmp_path):
    field_book.save(source := tmp_path / "result.npz")
    expected = field_book.ranking("columns", weights=1, order="lowest").index[0]

    def run_report(output_path):
        flags = ["--side", "columns", "--weights", "1", "--order", "lowest", "--purpose", "fill"]
        arguments = ["report", str(tmp_path), "--out", str(output_path), *flags]
        return CliRunner().invoke(create_app(), arguments).exit_code

    assert run_report(tmp_path / "book.xlsx") == run_report(tmp_path / "report.html") == 0
    assert pd.read_excel(tmp_path / "book.xlsx", "choice")["id"][0] == expected
    assert "purpose: fill" in (tmp_path / "report.html").read_text("utf-8")
    assert run_report(source) == 1 and sidefill.Result.load(source)


def test_selection_index_applies_at_each_site(field_book):
    weights = {"trait=yield": 1, "trait=oil": 3}
    sections = build_overview(field_book, weights=weights).sections
    assert "weighted average" in get_section(sections, "ranking").about
    for site, cells in read_table(sections, "places").items():
        ranking = field_book.ranking(weights=weights | {f"site={site}": 1})
        assert cells["Highest variety"].text == ranking.index[0]


@pytest.mark.parametrize(
    "criteria",
    [
        {"over": "site=Zion"},
        {"against": "nobody"},
        {"order": "best"},
        {"future": True},
        {"level": 2},
    ],
)
def test_invalid_criteria_raise_for_any_purpose(field_book, criteria, tmp_path):
    with pytest.raises(sidefill.InputError):
        write_report(field_book, tmp_path, purpose="fill", **criteria)


def test_overview_of_several_traits_defaults_to_main_trait(field_book):
    overview = build_overview(field_book)
    assert "average yield" in overview.sentences[0] and overview.names.value == "value"
    assert sorted(overview.ranking.checks) == ["check1", "check2"]
    defaults = {item.title: item.default for item in overview.ranking.narrowings}
    assert defaults == {"Site": "all sites", "Year": "all years", "Trait": "yield"}


def test_stability_of_index_pools_traits(field_book):
    yields, oil = (field_book.ranking(over=f"trait={name}") for name in ("yield", "oil"))
    expected = np.sqrt(0.75 * yields.stability_sd**2 + 0.25 * oil.stability_sd**2)
    actual = field_book.ranking(weights={"trait=yield": 3, "trait=oil": -1}).stability_sd
    assert np.allclose(actual, expected[actual.index])


@pytest.mark.slow
def test_augmented_trial_is_ranked_against_replicated_checks(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "_MAX_OBSERVATIONS", 0)  # skips the mixed model
    book, _ = simulate_trial(np.random.default_rng(0), "augmented")
    plot_counts = book["variety"].value_counts()
    checks = sorted(plot_counts.index[plot_counts > plot_counts.median()])
    overview = build_overview(result := fit_quickly(book, model="latent"))
    assert sorted(overview.ranking.checks) == checks and len(checks) > 1
    ranking = result.ranking(against=checks)
    count = (ranking.drop(checks).p_beats >= 0.9).sum()
    assert f"{ranking.index[0]} has the highest average yield" in overview.sentences[0]
    assert overview.sentences[2].startswith(f"{count} other varieties beat the mean of the")
    for site, cells in read_table(overview.sections, "places").items():
        assert cells["Highest variety"].text == result.ranking(over=f"site={site}").index[0]
    assert not build_overview(result, against=[""]).ranking.checks
    assert f"{ranking.index[0]} (check)" in write_report(result, tmp_path, against=ranking.index[0])


def test_spatial_map_recovers_simulated_slopes(monkeypatch):
    rng, calls = np.random.default_rng(0), []
    varieties = np.concatenate([rng.permutation(80) % 20 for _ in "ab"])
    book = pd.MultiIndex.from_product([[*"ab"], range(8), range(10)], names=["site", "row", "col"])
    book = book.to_frame(index=False).assign(variety=[f"v{index}" for index in varieties])
    trend = np.where(book["site"] == "a", 0.5 * book["row"], -0.5 * book["col"])
    book["yield"] = rng.normal(size=20)[varieties] + trend + rng.normal(0, 0.3, len(book))
    monkeypatch.setattr(plots, "plot_field", lambda *arguments: calls.append(arguments) or "")
    [section] = build_spatial_sections(fit_quickly(book, model="latent")._findings)
    assert len(section.pictures) == 2
    for (positions, effects, names, _), axis, slope in zip(calls, (0, 1), (0.5, -0.5), strict=True):
        assert names == ["row", "col"]
        assert np.polyfit(positions[:, axis], effects, 1)[0] == pytest.approx(slope, abs=0.08)
