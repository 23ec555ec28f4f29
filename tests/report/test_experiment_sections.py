"""The report and the workbook of a designed experiment."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sidefill.report import experiment, outline, plots
from sidefill.report.findings import Findings
from tests.report.support import build_overview, fit_quickly, get_section, read_table, write_report
from tests.support.cases import CASES

VARIETIES, DOSES = ["=1+1", "<img src=x>", "plain"], [0, 40, 80, 160]
PLOT_SD = 0.3


@pytest.fixture(scope="module")
def split_plot():
    """Varieties are on main plots. Only the last responds twice as strongly to nitrogen."""
    rng = np.random.default_rng(0)
    names = ["block", "variety", "nitrogen"]
    book = pd.MultiIndex.from_product([range(1, 6), VARIETIES, DOSES], names=names).to_frame(False)
    slopes = np.where(book["variety"] == VARIETIES[-1], 0.02, 0.01)
    errors = rng.normal(0, 0.4, 15).repeat(4) + rng.normal(0, PLOT_SD, len(book))
    book["yield"] = 6 + slopes * book["nitrogen"] + errors
    book["protein"] = rng.normal(12 - 0.01 * book["nitrogen"], 0.2)
    return book, fit_quickly(book, model="latent")


def read_numbers(sections, id_, title):
    return {name: float(row[title].text) for name, row in read_table(sections, id_).items()}


@pytest.mark.slow
def test_report_leads_with_means_sed_and_cv(split_plot):
    """In a balanced design, adjusted means are arithmetic means, and the SED is the ANOVA's."""
    book, result = split_plot
    sections = outline.build_report_sections(result._findings)
    assert [section.id for section in sections[:4]] == [
        "means",
        "means-2",
        "interaction",
        "ranking",
    ]
    expected = book.groupby("nitrogen")["yield"].mean().rename(str).to_dict()
    assert read_numbers(sections, "means", "Adjusted mean") == pytest.approx(expected, abs=0.02)
    values = book["yield"].to_numpy().reshape(5, 3, 4)
    residuals = values - values.mean(axis=2, keepdims=True)
    residuals -= residuals.mean(axis=0)
    sd = np.sqrt(np.sum(residuals**2) / (4 * 3 * 3))
    sed, cv = re.findall(r"\d+\.\d+", get_section(sections, "means").notes[0])
    assert float(sed) == pytest.approx(sd * np.sqrt(2 / 15), rel=0.2)
    assert float(cv) == pytest.approx(100 * sd / values.mean(), rel=0.2)
    assert read_numbers(sections, "variances", "Sd")["residual"] == pytest.approx(sd, rel=0.2)


def test_interaction_is_tested_tabulated_and_plotted(split_plot, monkeypatch):
    (book, result), calls = split_plot, []
    monkeypatch.setattr(plots, "plot_series", lambda *arguments: calls.append(arguments) or "")
    overview = build_overview(result)
    assert overview.sentences[1].startswith("The effect of nitrogen depends on variety")
    expected = book.pivot_table("yield", "nitrogen", "variety")
    for variety, means in expected.items():
        title = variety if variety == "plain" else f"variety {variety}"
        actual = read_numbers(overview.sections, "interaction", title)
        assert actual == pytest.approx(means.rename(str).to_dict(), abs=0.06)
    (doses, _, _, averages), (_, _, bands, _) = calls
    assert list(doses) == DOSES
    assert averages[0] == pytest.approx(expected.mean(axis=1), abs=0.02)
    assert bands["plain"][1] == pytest.approx(expected["plain"], abs=0.03)


@pytest.mark.slow
def test_criteria_select_trait_and_order(split_plot):
    book, result = split_plot
    sections = build_overview(result, over="trait=protein").sections
    assert sections[0].title == "Adjusted mean protein by nitrogen"
    expected = book.groupby("variety")["yield"].mean().sort_values().index.tolist()
    overview = build_overview(result, order="lowest")
    assert list(read_table(overview.sections, "means-2")) == expected
    assert f"lowest adjusted mean yield is that of variety {expected[0]}" in overview.sentences[2]


def test_means_table_marks_checks(split_plot):
    sections = build_overview(split_plot[1], against="plain").sections
    assert "plain (check)" in read_table(sections, "means-2")


def test_workbook_has_means_comparisons_and_variances_of_each_trait(split_plot, tmp_path):
    book, result = split_plot
    result.write_workbook(path := tmp_path / "book.xlsx")
    sheets = pd.read_excel(path, ["means", "comparisons", "variances"], index_col=[0, 1, 2])
    for trait in ("yield", "protein"):
        expected = book.groupby("variety")[trait].mean()
        actual = sheets["means"]["mean"].xs((trait, "variety"), level=[0, 1])
        assert actual.to_dict() == pytest.approx(expected.to_dict(), abs=0.02)
        pairs = sheets["comparisons"].xs((trait, "variety"), level=[0, 1])
        differences = expected[pairs.index].to_numpy() - expected[pairs["second"]].to_numpy()
        assert len(pairs) == 3 and np.allclose(pairs["difference"], differences, atol=0.02)
    variances = sheets["variances"]["sd"].xs("residual", level=1).droplevel(1)
    assert variances.to_dict() == pytest.approx({"yield": PLOT_SD, "protein": 0.2}, rel=0.3)
    cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} == {"n", "s"}
    assert "<img" not in write_report(result, tmp_path)


def test_too_large_experiment_falls_back_to_ranking(split_plot, monkeypatch):
    monkeypatch.setattr(experiment, "_MAX_OBSERVATIONS", 60)  # Each of the two traits has 60.
    assert Findings(split_plot[1]._fit).analysis
    monkeypatch.setattr(experiment, "_MAX_OBSERVATIONS", 59)
    overview = outline.build_overview(Findings(split_plot[1]._fit))
    assert overview.sections[0].title == "No adjusted means"
    assert "has the highest average yield" in overview.sentences[0]


@pytest.mark.slow
def test_multi_year_trial_separates_observed_years_from_long_run():
    """A linear model of the variety × year means gives V8 − V7 = 0.26, with an SED of 0.27."""
    overview = build_overview(fit_quickly(CASES / "multi-year-too-sure" / "y.csv", model="latent"))
    long_run, *observed = overview.sentences[:3]
    assert "long run" in long_run and all("these 6 years" in sentence for sentence in observed)
    difference, sed = re.search(r"V8.*V7, by (\S+) \(SED (\S+),", long_run).groups()
    assert float(difference) == pytest.approx(0.26, abs=0.01)
    assert 0.9 * 0.27 < float(sed) < 1.45 * 0.27 and "cannot be distinguished" in long_run
    assert "long run" in get_section(overview.sections, "means").about
    assert "these 6 years only" in get_section(overview.sections, "ranking").about


@pytest.mark.slow
def test_duplicated_cell_does_not_make_experiment():
    book = pd.read_csv(CASES / "multi-year-too-sure" / "y.csv").drop(columns="block")
    book = book.drop_duplicates(["variety", "year"])
    result = fit_quickly(pd.concat([book, book[:1].assign(**{"yield": 5.0})]), draws=8, warmup=4)
    assert len(result._fit.raw_observations) == len(book) + 1
    assert experiment.find_experiment_design(result._fit) is None
