"""The HTML report, the notebook's view and the workbook."""

import html
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

import sidefill
from sidefill.example import simulate_trial
from tests.report.support import fit_quickly, read_report_text, write_report
from tests.support.browser import PHONE_WIDTH, assert_accessible, open_browser_page
from tests.support.options import GAUSSIAN

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
UNSAFE_IDS = ["=1+1", "#N/A", "@SUM(A1)", "<img src=x>$^$", "bell\x07"]
SMALL_TABLES = {
    "one cell": ([[3.0]],),
    "one row": (RNG.normal(size=(1, 6)),),
    "7 rows": (RNG.normal(size=(7, 6)), RNG.normal(size=(7, 15))),
}
LARGE_TABLES = (
    sparse.random_array((20_000, 40), density=0.03, rng=RNG),
    None,
    RNG.normal(size=(2, 40)),
)
SIGNAL = RNG.normal(size=(50, 1)) + np.outer(RNG.normal(size=50), np.linspace(-1, 1, 10))
NOISY = pd.DataFrame(SIGNAL + RNG.normal(0, 0.3, SIGNAL.shape)).mask(RNG.random((50, 10)) < 0.2)
UNCONVERGED = {"rank": 2, "warmup": 5, "draws": 10, "seed": 0}
WARNING_CODES = ("constant_table", "not_converged", "chains_disagree")


@pytest.fixture(scope="module")
def trial():
    """A trial whose best rows, and one covariate, have unsafe names."""
    simulation = simulate_trial()
    best = simulation.signal.mean(axis=1).nlargest(len(UNSAFE_IDS)).index
    y, x = (
        table.rename(index=dict(zip(best, UNSAFE_IDS, strict=True))) for table in simulation[:2]
    )
    return y, fit_quickly(y, x.rename(columns={"height_cm": "=HEIGHT"}), simulation.z, draws=200)


@pytest.fixture(scope="module")
def trial_report(trial, tmp_path_factory):
    return write_report(trial[1], tmp_path_factory.mktemp("report"))


def assert_in_order(text, fragments):
    offsets = [text.index(fragment) for fragment in fragments]
    assert offsets == sorted(offsets)


def assert_warning_precedes_figures(result, directory):
    text = read_report_text(result, directory)
    issue = next(issue for issue in result.issues if issue.code in WARNING_CODES)
    assert result.verdict.trust != "good" and len(text) < 400_000
    assert_in_order(text, [result.verdict.headline, issue.message, *issue.suggestions[:1], "<svg"])


@pytest.mark.parametrize("name", SMALL_TABLES)
def test_report_of_small_table_leads_with_verdict(name, tmp_path):
    assert_warning_precedes_figures(fit_quickly(*SMALL_TABLES[name], **UNCONVERGED), tmp_path)


def test_large_table_has_small_report_and_no_workbook(tmp_path):
    options = GAUSSIAN | {"covariates": "linear", "pattern": False, "outliers": "keep"}
    result = fit_quickly(*LARGE_TABLES, **UNCONVERGED, **options)
    assert_warning_precedes_figures(result, tmp_path)
    with pytest.raises(sidefill.TooLargeError, match="Use the CSV"):
        result.write_workbook(tmp_path / "book.xlsx")


def test_report_orders_findings_before_appendix_and_escapes_ids(trial, trial_report):
    leader = trial[1].ranking().iloc[0]
    headline = f"Line {html.escape(leader.name)} has the highest average, {str(leader['mean'])[:3]}"
    titles = ["Which lines are best", "for each site", "What drives", "Correlations", "Outliers"]
    titles += ["measure next", "Appendix", "Singular values", "Traces"]
    assert_in_order(trial_report, [headline, "higher for each extra unit of rain_mm", *titles])
    assert "<img" not in trial_report and not re.search(r"temperature\b|[στλ]", trial_report)
    notebook = trial[1]._repr_html_()
    assert headline in notebook and "<img" not in notebook and "&lt;img" in notebook


def test_report_is_accessible_at_phone_width(trial_report):
    with open_browser_page(PHONE_WIDTH) as page:
        page.set_content(trial_report)
        assert_accessible(page)


@pytest.mark.parametrize(
    ("y", "title"),
    [
        (NOISY.add_prefix("week "), "a median and a high row"),
        (NOISY.set_axis(pd.date_range("2020-01-01", periods=50)), "a median and a high column"),
        ((NOISY > 0).mask(NOISY.isna()).astype(float), "Calibration"),
    ],
    ids=["weeks", "dates", "binary"],
)
def test_figures_depend_on_data(trial_report, y, title, tmp_path):
    assert (
        title in write_report(fit_quickly(y, model="latent", draws=20, warmup=20), tmp_path)
        and title not in trial_report
    )


def test_mixed_units_are_plotted_and_ranked_by_column(trial_report, tmp_path):
    result, title = fit_quickly(NOISY * np.geomspace(1, 1e4, 10)), "Imputed and observed values"
    assert title in write_report(result, tmp_path) and title not in trial_report
    result.write_workbook(path := tmp_path / "book.xlsx", order="lowest")
    actual = pd.read_excel(path, "ranking").query("column == 7").set_index("id")["mean"]
    expected = result.ranking(over=7)
    assert np.allclose(actual[expected.index], expected["mean"], atol=0.2 * expected.sd.mean())
    assert actual.is_monotonic_increasing


def test_poor_fit_names_no_leader_and_opens_notes(tmp_path):
    result = fit_quickly(np.random.default_rng(1).normal(size=(40, 8)))
    assert result.verdict.trust == "poor"
    assert "has the highest" not in write_report(result, tmp_path)
    result.write_workbook(tmp_path / "book.xlsx")
    assert openpyxl.load_workbook(tmp_path / "book.xlsx").active.title == "notes"


def test_workbook_matches_result_and_has_no_formula(trial, tmp_path):
    y, result = trial
    result.write_workbook(path := tmp_path / "book.xlsx", level=0.8)
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, keep_default_na=False)
    completed = result.completed(0.8)
    for name, statistic in {"completed": "mean", "lower": "lower", "upper": "upper"}.items():
        assert np.allclose(sheets[name], getattr(completed, statistic), rtol=1e-14)
    assert list(map(openpyxl.utils.escape.unescape, sheets["completed"].index)) == list(y.index)
    assert np.allclose(sheets["ranking"], result.ranking(level=0.8))
    book = openpyxl.load_workbook(path)
    is_italic = [[cell.font.i for cell in row[1:]] for row in list(book["completed"])[1:]]
    assert np.array_equal(is_italic, y.isna())
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} == {"n", "s"}
    assert {"=1+1", "=HEIGHT, per unit", result.verdict.headline} <= {cell.value for cell in cells}
