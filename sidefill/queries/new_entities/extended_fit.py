"""Extend a fit with the new rows and columns of a request."""

import re
from collections.abc import Sequence

import numpy as np

from sidefill.assessment.warnings import build_extrapolation_warnings
from sidefill.core.arrays import Array, Matrix
from sidefill.core.data import EXACT
from sidefill.core.predictive import Covariates, Entities
from sidefill.core.predictive.conditioning import CONDITIONING_DRAWS
from sidefill.core.predictive.mixture import LevelProbabilities, condition_mixture_rows
from sidefill.core.terms.calendar import compute_calendar_levels
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES, IdPart, Labels
from sidefill.ingest.reporting import collect_issues
from sidefill.ingest.text.dates import is_date
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.timestamps import append_time_values, read_times, remove_time_covariates
from sidefill.issues import Issue
from sidefill.queries.context import build_exposure_context, collect_new_exposures
from sidefill.queries.id_parts import encode_id_parts, split_id
from sidefill.queries.new_entities.conditioning import condition_on_values, require_supported_values
from sidefill.queries.new_entities.observed_values import (
    EntityValues,
    check_value_ranges,
    drop_categorical_values,
    group_by_new_entity,
    to_observations,
)
from sidefill.queries.postprocessing import PostProcessor
from sidefill.schemas.predictions import CovariatesById, NewEntitiesRequest, PredictionRequest
from sidefill.stored_fit import StoredFit


class ExtendedFit:
    """The entities of a fit, followed by the new ones of a request.

    A new id in `queried_ids` needs no covariates if it is a date or a new period of a known series.
    """

    def __init__(
        self,
        fit: StoredFit,
        request: NewEntitiesRequest,
        issues: list[Issue],
        jointly: bool = False,
        queried_ids: Sequence[Sequence[str]] = ((), ()),
    ) -> None:
        new_entities = [request.new_rows, request.new_columns]
        values = group_by_new_entity(request.observed, fit, new_entities)
        has_values = any(cells for entities in values for cells in entities.values())
        if has_values and fit.lacks.new_observations:
            raise InputError(fit.lacks.new_observations, code="earlier_release")
        self._fit, self._jointly = fit, jointly
        self._exposures = collect_new_exposures(fit, request)
        _require_exposures(fit.description.exposure, values, self._exposures, request)
        self.predictive = fit.predictive
        if has_values or (fit.soft_limits and values[0]):
            self.predictive = fit.predictive.limit_draws(CONDITIONING_DRAWS)
        self.entities = [self.predictive.get_entities(axis, jointly) for axis in (0, 1)]
        self.new_probabilities: LevelProbabilities = {}  # of the new rows' categorical cells
        self.new_row_indices: dict[str, int] = {}  # into `new_probabilities`
        self._covariates = [Covariates(self.predictive, axis) for axis in (0, 1)]
        self._positions = [labels.position for labels in fit.description.sides]
        self._extrapolated = [set(each.extrapolated_indices.tolist()) for each in self._covariates]
        for axis in (0, 1):
            self._extend_axis(axis, new_entities[axis], values[axis], queried_ids[axis], issues)
        if has_values:
            issues += check_value_ranges(fit, values)
        self.postprocessor = self._build_postprocessor(request, values[0])
        if limits := self.postprocessor.select_new_limits():
            # These missing cells inform their rows too, as they do in the fit.
            ids = {self._positions[0].get(id_): id_ for id_ in values[0]}
            censored = {id_: dict(cells) for id_, cells in values[0].items()}
            records = zip(*limits.indices, limits.values, limits.relations, strict=True)
            for row, column, limit, relation in records:
                censored[ids[row]][fit.description.columns.ids[column]] = limit, relation
            self._extend_axis(0, request.new_rows, censored, queried_ids[0], [])
            self.postprocessor = self._build_postprocessor(request, values[0])

    def locate_ids(self, axis: int, ids: list[str], issues: list[Issue]) -> Array:
        """Return the index of each id in `entities[axis]`."""
        position, noun, distinct = self._positions[axis], AXIS_NAMES[axis], dict.fromkeys(ids)
        if unknown := [id_ for id_ in distinct if id_ not in position]:
            message = f"The fit has no {noun} with these ids: {quote_list(unknown)}."
            if self._covariates[axis].exist:
                message += f" To predict a new {noun}, give its covariates in new_{noun}s."
            raise InputError(message, code="unknown_id")
        extrapolated = [id_ for id_ in distinct if position[id_] in self._extrapolated[axis]]
        issues += build_extrapolation_warnings(extrapolated, f"{noun}s")
        return np.array([position[id_] for id_ in ids], np.intp)

    def _get_exposure_context(self, rows: Array, columns: Array) -> Array:
        exposures = np.full(len(self.entities[0]), np.nan)
        for id_ in self._exposures.keys() & self._positions[0].keys():
            exposures[self._positions[0][id_]] = self._exposures[id_]
        fitted = self._fit.cell_context.select_role("exposure").get_values_at(rows, columns)
        return np.where(
            np.isnan(fitted), build_exposure_context(self._fit, exposures[rows]), fitted
        )

    def _build_postprocessor(
        self, request: NewEntitiesRequest, values: EntityValues
    ) -> PostProcessor:
        """Give it the cells that `observed` lists for new rows, with NaN for a missing value."""
        fitted_ids = self._fit.description.columns.position.keys() - request.new_columns.keys()
        cells = {
            row: {
                column: values[row].get(column, (np.nan, EXACT))
                for column in request.observed[row].keys() & fitted_ids
            }
            for row in values
            if row in self._positions[0]
        }
        observations = to_observations(cells, self._fit)
        rows = np.array([self._positions[0][row] for row in cells], np.intp)
        shape = len(self.entities[0]), len(self.entities[1])
        new_rows = observations.reindex_cells(rows[observations.rows], observations.columns, shape)
        get_context = self._get_exposure_context if self._fit.description.exposure else None
        return PostProcessor(self._fit, self.predictive, self.entities, get_context, new_rows)

    def _extend_axis(
        self,
        axis: int,
        new: CovariatesById,
        values: EntityValues,
        queried_ids: Sequence[str],
        issues: list[Issue],
    ) -> None:
        fit, covariates = self._fit, self._covariates[axis]
        fitted_labels = fit.description.sides[axis]
        labels = remove_time_covariates(fitted_labels)
        unknown_ids = [id_ for id_ in dict.fromkeys(queried_ids) if id_ not in labels.position]
        dates: dict[str, str] = {}
        if fitted_labels.names and not labels.names:  # All covariates derive from the ids.
            dates = _get_explicit_dates(new)
            new = {id_: [] for id_ in [*new, *values, *filter(is_date, unknown_ids)]}
        elif covariates.exist:  # Without covariates, an entity with no values is an average one.
            values = {id_: cells for id_, cells in values.items() if cells}
        periods = _find_new_periods(labels, [id_ for id_ in unknown_ids if id_ not in new])
        if periods:
            issues.append(
                Issue(
                    "new_period",
                    "info",
                    "These are in a new period, and are predicted from past ones: "
                    f"{quote_list([*periods])}.",
                )
            )
        encoding_issues = issues if new or not periods else []
        new = periods | new
        if not (ids := list(new | values)):
            return
        encoded = _encode_covariates(axis, labels, covariates.exist, new, values, encoding_issues)
        codes, templates = encode_id_parts(labels, {id_: new.get(id_) for id_ in ids})
        if fitted_labels.time_source and isinstance(encoded, np.ndarray):
            texts = [dates.get(id_, id_) for id_ in ids]
            days = read_times(fitted_labels, texts, encoded)
            encoded = append_time_values(encoded, days, fitted_labels)
            codes = np.column_stack([codes, compute_calendar_levels(days)])
        values = {id_: values.get(id_, {}) for id_ in ids}
        categories = to_observations(values, fit) if fit.categories and not axis else None
        prior = covariates.build_new_entities(encoded, self._jointly, codes, templates, categories)
        first_index = len(self.entities[axis])
        self._extrapolated[axis] |= set(first_index + np.flatnonzero(prior.is_extrapolated))
        self._append_entities(axis, ids, prior.entities)
        if not axis and (fit.categories or self.predictive.is_mixture):
            values = self._condition_mixture(encoded, values)
        if any(values.values()):
            context = None
            if fit.description.exposure:
                exposures = np.array([self._exposures.get(id_, np.nan) for id_ in ids])
                context = build_exposure_context(fit, exposures)
            self.predictive, entities = condition_on_values(
                self.predictive, fit.description, axis, prior, values, context, issues
            )
            self._append_entities(axis, [id_ for id_ in ids if values[id_]], entities)

    def _condition_mixture(self, encoded: Matrix, values: EntityValues) -> EntityValues:
        """Condition new rows under the mixture. Return the values that another model needs."""
        fit, ids = self._fit, list(values)
        mixture = fit.separate_category_predictive or self.predictive
        observations, covariates = to_observations(values, fit), Covariates(mixture, 0)
        features = None
        if covariates.exist:
            codes, templates = np.zeros((len(ids), 0), np.intp), np.full(len(ids), -1)
            features = covariates.build_new_entities(encoded, False, codes, templates).features
        rows = condition_mixture_rows(mixture, observations, features)
        self.new_probabilities = rows.level_probabilities
        self.new_row_indices = {id_: index for index, id_ in enumerate(ids)}
        if mixture is fit.separate_category_predictive:
            return drop_categorical_values(values, fit)
        numeric = observations.select_subset(np.isin(observations.columns, fit.numeric_columns))
        require_supported_values(self.predictive.links, numeric, ids, fit.description.columns.ids)
        self._append_entities(0, ids, rows.entities)
        return {}

    def _append_entities(self, axis: int, ids: list[str], entities: Entities) -> None:
        """An id that is already present then refers to its new entity."""
        indices = {id_: index for index, id_ in enumerate(ids, len(self.entities[axis]))}
        self._extrapolated[axis] |= {
            index
            for id_, index in indices.items()
            if self._positions[axis].get(id_) in self._extrapolated[axis]
        }
        self._positions[axis] = self._positions[axis] | indices
        self.entities[axis] = self.entities[axis].concatenate_with(entities)


def _get_explicit_dates(new: CovariatesById) -> dict[str, str]:
    """A new entity whose id is not a date may give one, as its only covariate."""
    dates = {}
    for id_, cells in new.items():
        if isinstance(cells, dict) and cells.keys() <= {"date"}:
            cells = list(cells.values())
        if isinstance(cells, dict) or len(cells) > 1 or (any(cells) and not is_date(str(cells[0]))):
            message = f"The only covariate of {quote_text(id_)} is 'date', which must be a date."
            raise InputError(message, code="invalid_argument")
        if any(cells):
            dates[id_] = str(cells[0])
    return dates


def _find_new_periods(labels: Labels, unknown_ids: list[str]) -> CovariatesById:
    """Return covariates for the ids that continue a known series, such as `Ames/2027`."""
    names, periods = [covariate.name for covariate in labels.encoding], CovariatesById()
    if not names or not set(names) <= {part.name for part in labels.parts}:
        return periods
    for id_ in unknown_ids:
        levels = split_id(id_, labels)
        if levels and all(_is_valid_level(levels[part.name], part) for part in labels.parts):
            periods[id_] = {name: levels[name] for name in names}
    return periods


def _is_valid_level(level: str, part: IdPart) -> bool:
    """Only a period may be new. It must match a fitted one, except for its digits."""
    if part.kind != "time":
        return level in part.levels
    return re.sub(r"\d+", "0", level) in {re.sub(r"\d+", "0", known) for known in part.levels}


def _require_exposures(
    name: str | None,
    values: list[EntityValues],
    exposures: dict[str, float],
    request: NewEntitiesRequest,
) -> None:
    if not name:
        return
    if any(values[1].values()):
        raise InputError(
            "The fit has an exposure, so it takes no values on new columns. Fit again.",
            code="unsupported_data",
        )
    if missing := [id_ for id_, cells in values[0].items() if cells and id_ not in exposures]:
        alternative = ", or in context" if isinstance(request, PredictionRequest) else ""
        raise InputError(
            f"The values of {quote_list(missing)} need their {quote_text(name)}. Give it among "
            f"the covariates in new_rows{alternative}.",
            code="missing_covariates",
        )


def _encode_covariates(
    axis: int,
    labels: Labels,
    has_covariates: bool,
    new: CovariatesById,
    values: EntityValues,
    issues: list[Issue],
) -> Matrix:
    """Encode the covariates of the entities of `new | values`."""
    from sidefill.ingest.new_entities import encode_new_entities  # It imports pandas.

    noun = AXIS_NAMES[axis]
    if fitted := [id_ for id_ in new if id_ in labels.position]:
        issues.append(
            Issue(
                "fitted_ids_replaced",
                "notice",
                f"These new {noun}s have ids that the fit knows, and are predicted from the "
                f"request alone: {quote_list(fitted)}.",
            )
        )
    if not has_covariates:
        if unusable := [id_ for id_ in new if id_ not in values or new[id_]]:
            raise InputError(
                f"The fit had no covariates for its {noun}s, so it cannot predict these new ones: "
                f"{quote_list(unusable)}. Give some of their values in observed, and no "
                "covariates.",
                code="unsupported_data",
            )
        if empty := [id_ for id_, cells in values.items() if not cells]:
            issues.append(
                Issue(
                    "no_new_values",
                    "notice",
                    f"With no values, each of these is an average {noun}: {quote_list(empty)}.",
                )
            )
        return np.zeros((len(values), 0))
    if missing := [id_ for id_ in values if id_ not in new]:
        raise InputError(
            f"observed has {noun}s that the fit does not know: {quote_list(missing)}. If they are "
            f"new, give their covariates in new_{noun}s, with null for any that are unknown.",
            code="missing_covariates",
        )
    if not labels.names:
        return np.zeros((len(new), 0))
    with collect_issues() as notes:
        encoded = encode_new_entities(f"new_{noun}s", new, labels)
    issues += [note.to_issue() for note in notes]
    return encoded
