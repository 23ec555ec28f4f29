"""The findings for a data frame."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from tests.report.support import build_overview, fit_quickly, get_section, read_table
from tests.support.frames import birds

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def frame():
    noise = np.random.default_rng(0).normal(size=200)
    return birds(200, gaps=0.1).assign(noise=np.where(np.arange(200) % 4, noise, np.nan))


@pytest.fixture(scope="module")
def result(frame, tmp_path_factory):
    fit_quickly(frame).save(path := tmp_path_factory.mktemp("result") / "result.npz")
    return sidefill.Result.load(path)


def test_overview_counts_missing_values_and_scores_columns(frame, result):
    overview, counts = build_overview(result), frame.isna().sum()
    assert overview.purpose == "fill"
    assert overview.sentences[0].startswith(f"{counts.sum()} missing values were imputed")
    missing = read_table(overview.sections, "gaps")
    assert {name: int(row["Missing"].text) for name, row in missing.items()} == dict(counts)
    expected = result.completed().mean["noise"][frame["noise"].isna()].mean()
    assert float(missing["noise"]["Imputed"].text.split()[0]) == pytest.approx(expected, abs=0.06)
    scores = read_table(overview.sections, "skill")
    assert float(scores["noise"]["Typical error"].text[1:]) == pytest.approx(1, abs=0.3)
    assert scores["noise"][""].span[2] < 0.1 and scores["species"][""].span[2] > 0.5
    assert "say little about" in overview.sentences[2] and "noise" in overview.sentences[2]


def test_ranking_by_one_column_is_labelled_as_expected_values(result):
    overview = build_overview(result, purpose="choose", over="mass")
    leader = result.ranking(over="mass").index[0]
    assert f"{leader} has the highest expected value for mass" in overview.sentences[0]
    assert "Expected value" in read_table(overview.sections, "ranking")[str(leader)]
    assert "observed values" in get_section(overview.sections, "ranking").about
    assert "highest expected value" in build_overview(result, purpose="choose").sentences[0]


def test_imputation_below_detection_limit_is_not_rounded_to_zero():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(np.exp(3 + rng.normal(size=(60, 1)) + rng.normal(0, 0.3, (60, 4))))
    y = y.round(1).astype(str).set_axis(list("abcd"), axis=1)
    y.loc[0, "a"] = "<0.3"
    sections = build_overview(fit_quickly(y, purpose="fill", family="positive")).sections
    assert 0 < float(read_table(sections, "gaps")["a"]["Imputed"].text) <= 0.3
