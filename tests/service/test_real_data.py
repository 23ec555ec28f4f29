"""Published data sets, through HTTP and a real worker."""

import numpy as np
import pandas as pd
import pytest

from harness.jobs import expect_json, get_matrices, run_job, submit_files, wait_for_success


def test_dental_growth_curves_match_ols(http, real_data):
    y, x, z = (
        pd.read_csv(real_data / "potthoff_roy_dental" / f"{n}.csv", index_col=0) for n in "yxz"
    )
    dataset = {
        "y": y.to_numpy().tolist(),
        "x": [[float(sex == "Female"), float(sex == "Male")] for sex in x["Sex"]],
        "z": [[1] * 4, z["age"].tolist()],
    }
    estimate = get_matrices(
        http, run_job(http, dataset, model="bilinear", seed=1) + "/coefficients"
    )
    expected = np.array([[17.3727273, 0.4795455], [16.3406250, 0.7843750]])
    assert (np.abs(estimate["mean"] - expected) < estimate["sd"]).all()


@pytest.fixture(scope="module")
def jobs(http, real_data):
    names = ("yeast_cell_cycle", "kenward_cattle", "lettuce_mildew", "vargas_wheat")
    return {name: submit_files(http, real_data / name, seed=1) for name in names}


@pytest.mark.parametrize(
    "name", ["kenward_cattle", "lettuce_mildew", "vargas_wheat", "yeast_cell_cycle"]
)
def test_unmodified_files_are_fitted(http, real_data, jobs, name):
    job = wait_for_success(http, jobs[name])
    result = expect_json(http.get(f"{job}/result"))
    assert len(result["warnings"]) == (not result["diagnostics"]["converged"]) + bool(
        result["n_suspects"]
    )
    assert result["family"] in ("gaussian", "positive")  # calves' weights are whole numbers
    # With 300 markers on 89 lines, lettuce's chains mix slowly and sometimes reach the cap.
    assert result["diagnostics"]["converged"] or name == "lettuce_mildew"
    y = pd.read_csv(real_data / name / "y.csv", index_col=0)
    completed = get_matrices(http, f"{job}/completed")["mean"]
    assert np.isfinite(completed).all()
    assert np.allclose(completed[y.notna()], y.to_numpy()[y.notna()], rtol=1e-14)


def test_censored_values_are_imputed_below_detection_limits(http, real_data):
    directory = real_data / "lapaloma"
    files, form = (
        {"y": (directory / "y_as_reported.csv").read_bytes()},
        {"options": '{"draws": 100, "seed": 0}'},
    )
    job = wait_for_success(http, http.post("/v1/jobs", files=files, data=form).headers["location"])
    result, completed = (
        expect_json(http.get(f"{job}/result")),
        get_matrices(http, f"{job}/completed"),
    )
    y, flags = (
        pd.read_csv(directory / f"{n}.csv", index_col=0).to_numpy() for n in ("y", "censored")
    )
    assert result["column_scales"] == "separate"
    assert np.array_equal(completed["mean"][flags == 0], y[flags == 0])
    assert ((completed["lower"] > 0) & (completed["upper"] < y))[flags == 1].all()
