"""The result of a fit, the same whether it ran in this process or on a server."""

import io
import os
import tempfile
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self, Unpack

from sidefill.core.predictive import summarize_draws
from sidefill.errors import TrustWarning
from sidefill.fitting.progress import show_progress
from sidefill.fitting.run import fit_dataset
from sidefill.fitting.warm_start import extend_dataset
from sidefill.ingest.dataset import Dataset
from sidefill.issues import Issue
from sidefill.queries.matrices import require_level
from sidefill.report.findings import Findings
from sidefill.result.arguments import Ids, normalize_average, normalize_ids
from sidefill.result.query_methods import QueryMethods
from sidefill.schemas.keywords import Options, add_option_signature
from sidefill.schemas.options import FitOptions
from sidefill.schemas.report import FindingsRequest
from sidefill.schemas.results import Diagnostics, FitSummary, Purpose, Validation, Values
from sidefill.schemas.verdict import Verdict
from sidefill.serialization.fit_codec import load_fit, save_fit
from sidefill.serialization.migrations.pickles import load_result_state
from sidefill.stored_fit import StoredFit

_PACKAGE_PREFIX = f"{Path(__file__).parents[1]}{os.sep}"


class Result(QueryMethods):
    """A fit and its queries. `sidefill.fit`, a `Client` and `Result.load` return one."""

    def __init__(self, fit: StoredFit) -> None:
        self._fit = fit

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file written by `save`, or downloaded from a job's `archive` route."""
        return cls(load_fit(Path(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        with Path(path).open("wb") as file:
            save_fit(self._fit, file)

    def __getstate__(self) -> bytes:
        """A pickle holds the result file, so it loads in every release that the file does."""
        save_fit(self._fit, buffer := io.BytesIO())
        return buffer.getvalue()

    def __setstate__(self, state: Any) -> None:
        self._fit = load_result_state(state)

    def __repr__(self) -> str:
        row_count, column_count = self._fit.observed.shape
        return (
            f"<sidefill.Result: {row_count} × {column_count}, {self.model}, rank {self.rank}, "
            f"trust: {self.verdict.trust}>"
        )

    def _repr_html_(self) -> str:
        from sidefill.report.rendering import render_notebook

        return render_notebook(self._findings)

    @property
    def verdict(self) -> Verdict:
        """The fit's reliability: its `trust`, and `reasons` that each suggest an action."""
        return self._fit.verdict

    @property
    def purpose(self) -> Purpose:
        """The question that the report leads with: `choose`, `explain` or `fill`."""
        return self._findings.purpose.name

    @property
    def model(self) -> str:
        return self._fit.facts.model

    @property
    def family(self) -> str | Mapping[str, str]:
        """A mapping by column id where columns differ. `summary().reasons` says why."""
        return self._fit.facts.family

    @property
    def column_scales(self) -> str:
        return self._fit.facts.column_scales

    @property
    def sigma(self) -> float:
        """The noise sd on the link scale, which for one Gaussian scale is in Y's units.

        It has not converged if `diagnostics.rough` lists `noise`.
        """
        return self._fit.facts.sigma

    @property
    def rank(self) -> int:
        """The number of singular values that exceed the noise level."""
        return self._fit.facts.rank

    @property
    def diagnostics(self) -> Diagnostics:
        return self._fit.facts.diagnostics

    @property
    def validation(self) -> Validation | None:
        """Held-out error and coverage. None if the model was fixed and no cell was held out."""
        return self._fit.facts.validation

    @property
    def issues(self) -> list[Issue]:
        """Every reason, warning and note, with a code and a severity. The most severe is first."""
        return self._fit.facts.issues

    @property
    def warnings(self) -> list[str]:
        return self._fit.facts.warnings

    @property
    def notes(self) -> list[str]:
        """What was inferred in reading and fitting the data."""
        return self._fit.description.notes

    @property
    def options(self) -> dict[str, Any]:
        """Every fit option, including the seed that was used."""
        return self._fit.options

    def summary(self, level: float = 0.95) -> FitSummary:
        """Return all that the `result` route reports."""
        require_level(level)
        values = summarize_draws(self._fit.singular_values.T.copy(), level)
        singular_values = Values(level=level, **values.to_lists())
        return FitSummary(
            **dict(self._fit.facts),
            verdict=self.verdict,
            purpose=self.purpose,
            singular_values=singular_values,
        )

    @add_option_signature
    def update(
        self,
        y: Any,
        x: Any = None,
        z: Any = None,
        *,
        reading: Mapping[str, Any] | None = None,
        progress: bool | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Add observations, and return a new fit that is warm-started from this one.

        `y` is laid out as the first table was, or has the columns `row`, `column` and `value`.
        `x` and `z` hold the covariates of any new rows and columns, by id.
        """
        fit_options = FitOptions.from_previous(self.options, options)
        dataset = extend_dataset(self._fit, (y, x, z), reading or {})
        return fit_locally(dataset, fit_options, progress, self._fit)

    def write_report(
        self,
        path: str | os.PathLike[str],
        *,
        purpose: Purpose | None = None,
        against: Ids | None = None,
        **criteria: Any,
    ) -> None:
        """Write one self-contained HTML page, which leads with `purpose`.

        `against` names any checks. The other `criteria` are `order`, `over`, `weights`, `side` and
        `top`, as in `ranking`.
        """
        from sidefill.report.rendering import render_report

        findings = self._build_findings(purpose=purpose, against=against, **criteria)
        Path(path).write_text(render_report(findings), "utf-8")

    def write_workbook(
        self, path: str | os.PathLike[str], level: float = 0.95, **criteria: Any
    ) -> None:
        """Write one Excel file. `criteria` are as in `write_report`."""
        from sidefill.report.workbook import build_workbook

        Path(path).write_bytes(build_workbook(self._build_findings(level, **criteria)))

    def _build_findings(self, level: float = 0.95, **criteria: Any) -> Findings:
        criteria |= normalize_average(criteria.get("over"), criteria.get("weights"))
        if criteria.get("against") is not None:
            criteria["against"] = normalize_ids(criteria["against"])
        findings = Findings(self._fit, level, FindingsRequest.parse_input(criteria))
        is_default = (level, findings.request) == (self._findings.level, self._findings.request)
        return self._findings if is_default else findings

    def to_arviz(self) -> Any:
        """Return the draws, observations and log likelihood as a DataTree. Needs ArviZ."""
        import xarray

        from sidefill.exports.netcdf import write_draws

        with tempfile.TemporaryDirectory() as directory:
            write_draws(self._fit, path := Path(directory, "draws.nc"))
            return xarray.load_datatree(path, engine="h5netcdf")

    @cached_property
    def _findings(self) -> Findings:
        return Findings(self._fit)


Result.__module__ = "sidefill"  # so that pickles name the public path


def fit_locally(
    dataset: Dataset,
    options: FitOptions,
    progress: bool | None,
    previous_fit: StoredFit | None = None,
) -> Result:
    with show_progress(progress) as on_progress:
        fit = fit_dataset(dataset, options, on_progress, previous_fit=previous_fit)
    return warn_and_create_result(fit)


def warn_and_create_result(fit: StoredFit) -> Result:
    """Raise a `TrustWarning` at the caller's line unless the verdict is `good`."""
    if fit.verdict.trust != "good":
        text = " ".join([fit.verdict.headline, *fit.verdict.reasons])
        warnings.warn(text, TrustWarning, skip_file_prefixes=(_PACKAGE_PREFIX,))
    return Result(fit)
