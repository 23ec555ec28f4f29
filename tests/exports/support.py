"""Fit a file and fill it."""

import io

import numpy as np

import sidefill
from sidefill.exports.filled_file import fill_file
from sidefill.ingest.limits import Limits
from tests.support.frames import QUICK, birds

COMPLETE, INCOMPLETE = birds(), birds(gaps=0.1)
IS_MISSING = np.arange(90) % 7 == 3


def fit_file(content, **options):
    return sidefill.fit(io.BytesIO(content), **QUICK | options)


def fill_with_result(content, result, statistic="mean"):
    return fill_file(content, result._fit, statistic, Limits())


def fit_and_fill(content, statistic="mean", **options):
    return fill_with_result(content, fit_file(content, **options), statistic)


def assert_only_missing_cells_changed(imputed, frame):
    assert imputed.index.equals(frame.index) and imputed.columns.equals(frame.columns)
    is_observed = frame.notna().to_numpy()
    assert (imputed.to_numpy(object)[is_observed] == frame.to_numpy(object)[is_observed]).all()
    assert imputed.notna().to_numpy().all()
