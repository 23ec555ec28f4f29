"""An imputer for scikit-learn. Needs the extra `sklearn`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sidefill.core.arrays import Array, iterate_batches
from sidefill.core.data import Observations, Problem
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.registry import find_most_general
from sidefill.core.preprocessing.clusters import copy_cluster_values
from sidefill.core.selection.requirements import Requirement, find_capable_models
from sidefill.errors import InputError
from sidefill.exports.formatting import find_boolean_pair, format_cells
from sidefill.exports.frames import ColumnEdit, convert_to_pandas, edit_pandas_frame
from sidefill.exports.imputed_values import ImputedValues, require_statistic
from sidefill.fitting.run import fit_dataset
from sidefill.ingest.dataset import Dataset, Description, Labels
from sidefill.ingest.frame import encode_frame, list_column_names, read_frame
from sidefill.ingest.text.formatting import create_default_ids
from sidefill.ingest.text.tokens import is_text
from sidefill.queries.imputations import draw_new_rows
from sidefill.queries.new_entities.observed_values import MAX_NEW_ENTITIES
from sidefill.result.result import Result, warn_and_create_result
from sidefill.schemas.options import FitOptions
from sidefill.schemas.reading import ReadOptions, Role
from sidefill.serialization.migrations.pickles import upgrade_imputer_state
from sidefill.stored_fit import StoredFit

__all__ = ["Imputer"]

_MAX_EXAMPLES = 200  # distinct values of a column, in addition to its levels
_NUMERIC_CHECKS = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Imputes numeric and categorical features from each row's other values.

    `statistic="median"` imputes values that could occur, such as integer counts. With
    `sample_posterior`, each `transform` draws from the posterior predictive distribution.
    `options` holds fit options, such as `{"column_scales": "separate"}`. The fit is in `result_`.
    `roles` maps features to roles, such as `{"school": "group"}` for the ids of clusters.
    `missing_values`, `add_indicator` and `keep_empty_features` are as in `SimpleImputer`.
    """

    # Pickles store these names, so they must not change.
    _examples: dict[str, list[Any]] | None  # each feature's cell formats, or None if all numeric
    _seeds: np.random.Generator
    _empty_features: list[int]  # with no value in `fit`
    _incomplete_features: list[int]  # with a missing value in `fit`
    _constants: dict[int, Any]  # by feature, the imputation of each that the model excludes

    def __init__(
        self,
        *,
        statistic: Literal["mean", "median"] = "mean",
        options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = None,
        sample_posterior: bool = False,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        keep_empty_features: bool = False,
        roles: Mapping[str, Role] | None = None,
    ) -> None:
        self.statistic = statistic
        self.options = options
        self.random_state = random_state
        self.sample_posterior = sample_posterior
        self.missing_values = missing_values
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features
        self.roles = roles

    def fit(self, X: Any, y: Any = None) -> Self:
        """`y` is ignored."""
        require_statistic(self.statistic)
        self._examples = None
        frame = self._validate_input(X, reset=True)
        self._empty_features = np.flatnonzero(frame.isna().all()).tolist()
        self._incomplete_features = np.flatnonzero(frame.isna().any()).tolist()
        dataset = self._build_dataset(frame)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        options = FitOptions.parse_input({"seed": seed, **(self.options or {})})
        self.result_ = dataset and warn_and_create_result(
            _fit_with_random_effects(dataset, options)
        )
        self._seeds = np.random.default_rng(seed)
        return self

    def transform(self, X: Any) -> Any:
        """Treat each row as a new one, with no refit."""
        check_is_fitted(self)
        frame = self._validate_input(X, reset=False)
        is_missing = frame.isna().to_numpy()
        changes = self._impute_with_model(self.result_, frame) if self.result_ else []
        for feature, constant in self._constants.items():
            if len(rows := np.flatnonzero(is_missing[:, feature])):
                changes.append(ColumnEdit(feature, rows, [constant] * len(rows)))
        output = edit_pandas_frame(frame, changes)
        if self._empty_features and not self.keep_empty_features:
            names = super().get_feature_names_out()[self._empty_features].tolist()
            warnings.warn(f"Dropping features without any observed values: {names}.", stacklevel=2)
            output = output.take(self._list_nonempty_features(), axis=1)
        indicated = self._incomplete_features if self.add_indicator else []
        indicator_names = self.get_feature_names_out()[output.shape[1] :]
        indicators = pd.DataFrame(is_missing[:, indicated], frame.index, indicator_names)
        if self._examples is None and not _has_text(output):
            values = (
                check_array(output, **_NUMERIC_CHECKS) if output.size else output.to_numpy(float)
            )
            return np.hstack([values, indicators.to_numpy(values.dtype)])
        if indicated:
            output = pd.concat([output, indicators], axis=1)
        return output if isinstance(X, pd.DataFrame) else output.to_numpy(object)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        names = super().get_feature_names_out(input_features)
        output = names if self.keep_empty_features else names[self._list_nonempty_features()]
        indicated = names[self._incomplete_features] if self.add_indicator else []
        return np.array([*output, *(f"missingindicator_{name}" for name in indicated)], object)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_imputer_state(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = bool(pd.isna(self.missing_values))
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = bool(self.sample_posterior)
        return tags

    def _list_nonempty_features(self) -> list[int]:
        return np.delete(np.arange(self.n_features_in_), self._empty_features).tolist()

    def _build_dataset(self, frame: pd.DataFrame) -> Dataset | None:
        """Set `_examples` and `_constants`. Return None if no feature needs a model."""
        self._constants = dict.fromkeys(self._empty_features, 0)
        features = self._list_nonempty_features()
        if not features:
            return None
        frame = frame.take(features, axis=1)
        if not (self.roles or _has_text(frame)):
            names = getattr(self, "feature_names_in_", create_default_ids(self.n_features_in_))
            return _build_numeric_dataset(frame, [str(names[feature]) for feature in features])
        options = ReadOptions.parse_input({"roles": self.roles})
        dataset = read_frame(frame, options) if frame.nunique().max() > 1 else None
        self._examples = _collect_examples(frame, dataset) if dataset else {}
        for index, name in enumerate(list_column_names(frame)):
            if not self._examples.get(name):  # the reader skips ids, free text and a single level
                self._constants[features[index]] = frame.iloc[:, index].value_counts().idxmax()
        return dataset

    def _validate_input(self, X: Any, reset: bool) -> pd.DataFrame:
        """Return `X` as a frame in which `missing_values` is null."""
        needs_reader = self.roles or isinstance(self.missing_values, str)
        if self._examples is None and not needs_reader and not _has_text(X):
            frame = pd.DataFrame(validate_data(self, X, reset=reset, **_NUMERIC_CHECKS))
        elif (pandas_frame := convert_to_pandas(X)) is not None:
            frame = validate_data(self, pandas_frame, reset=reset, skip_check_array=True)
        else:
            cells = np.asarray(X, object)
            cells = validate_data(self, cells, reset=reset, dtype=None, ensure_all_finite=False)
            frame = pd.DataFrame(cells, dtype=object)
        if pd.isna(self.missing_values):
            return frame
        if frame.isna().any(axis=None):
            raise InputError(
                f"X contains NaN, but missing_values is {self.missing_values!r}.",
                code="invalid_argument",
            )
        return frame.mask(frame.eq(self.missing_values))

    def _impute_with_model(self, result: Result, frame: pd.DataFrame) -> list[ColumnEdit]:
        features, description = self._list_nonempty_features(), result._fit.description
        frame, examples = frame.take(features, axis=1), self._examples
        if examples is None:
            names, values = description.columns.ids, check_array(frame, **_NUMERIC_CHECKS)
            is_missing = np.isnan(values)
        else:
            names = list(examples)
            binary_names = [name for name in names if find_boolean_pair(examples[name])]
            values, is_missing = encode_frame(
                frame.set_axis(names, axis=1), description, binary_names
            )
        imputations, changes = self._impute_rows(result, values.astype(float)), []
        feature_by_name = dict(zip(names, features, strict=True))
        for column, name in enumerate(description.columns.ids):
            if len(rows := np.flatnonzero(is_missing[:, column])):
                imputed = imputations.select_cells(rows, column)
                if examples is None:
                    cells = imputed.values.tolist()
                else:
                    cells = format_cells(imputed, examples[name], name, description)
                changes.append(ColumnEdit(feature_by_name[name], rows, cells))
        return changes

    def _impute_rows(self, result: Result, values: Array) -> ImputedValues:
        """`values` is rows × the model's columns, with categories as codes."""
        fit, means, medians = result._fit, values.copy(), values.copy()
        fit = replace(fit, predictive=fit.predictive.make_batch_invariant())
        incomplete_rows = np.flatnonzero(np.isnan(values).any(axis=1))
        for batch in iterate_batches(len(incomplete_rows), MAX_NEW_ENTITIES):
            rows = incomplete_rows[batch]
            i, j = np.nonzero(np.isnan(values[rows]))
            supported = _project_onto_support(fit, values[rows])
            observed = _list_new_cells(fit, supported)
            if self.sample_posterior:
                seed = int(self._seeds.integers(2**31))
                draws = draw_new_rows(fit, observed, Observations.from_matrix(supported), seed)
                medians[rows[i], j] = draws[i, j]
            else:
                row_ids, column_ids = np.array([*observed]), np.array(fit.description.columns.ids)
                predictions = Result(fit).predict(row_ids[i], column_ids[j], observed=observed)
                means[rows[i], j] = predictions["mean"]
                medians[rows[i], j] = predictions["median"]
        for output in (means, medians) if fit.clusterings else ():
            known = values.copy()
            copy_cluster_values(known, fit.all_observed, fit.clusterings)
            np.copyto(output, known, where=~np.isnan(known))
        uses_means = self.statistic == "mean" and not self.sample_posterior
        return ImputedValues(medians, means if uses_means else None)


def _has_text(X: Any) -> bool:
    """A categorical of numbers counts as text, because a mean is none of its levels."""
    frame = convert_to_pandas(X)
    if frame is not None:
        if any(isinstance(dtype, pd.CategoricalDtype) for dtype in frame.dtypes):
            return True
        cells = frame.select_dtypes(exclude=["number", "bool"]).to_numpy(object)
    elif isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.dtype.kind in "OUT"):
        cells = np.asarray(X, object)
    else:
        return False
    return any(map(is_text, {cell for cell in cells.flat if isinstance(cell, str)}))


def _build_numeric_dataset(frame: pd.DataFrame, names: list[str]) -> Dataset:
    """Bypass the reader, which could drop rows or columns that a pipeline's next step needs."""
    values = check_array(frame, **_NUMERIC_CHECKS)
    rows = Labels(ids=create_default_ids(len(values)), numbered=True)
    description = Description(rows=rows, columns=Labels(ids=names), notes=[])
    return Dataset(Problem(Observations.from_matrix(values), None, None), description)


def _collect_examples(frame: pd.DataFrame, dataset: Dataset) -> dict[str, list[Any]]:
    """Collect distinct observed cells of each column, whose format its imputations will copy."""
    description, observations = dataset.description, dataset.problem.observations
    examples: dict[str, list[Any]] = {name: [] for name in list_column_names(frame)}
    for index, name in enumerate(examples):
        if (column := description.columns.position.get(name)) is not None:
            rows = np.sort(observations.rows[observations.columns == column])
            cells = frame.iloc[rows, index].astype(object).drop_duplicates().tolist()
            examples[name] = cells[: _MAX_EXAMPLES + len(description.categories.get(name, []))]
    return examples


def _fit_with_random_effects(dataset: Dataset, options: FitOptions) -> StoredFit:
    """A model learns from a new row's values only through that row's random effects."""
    requirement = Requirement(Capability.RANDOM_EFFECTS, "Imputer")
    models = find_capable_models(options.to_config(), [requirement])
    fit = fit_dataset(dataset, options, lambda _: None)
    if fit.facts.model in models:
        return fit
    options = options.model_copy(update={"model": find_most_general(models)})
    return fit_dataset(dataset, options, lambda _: None)


def _list_new_cells(fit: StoredFit, values: Array) -> dict[str, dict[str, Any]]:
    """Convert `values` to the `observed` of a request, in which a missing cell is None."""
    description = fit.description
    column_ids, cells = description.columns.ids, np.where(np.isnan(values), None, values)
    for name, levels in (description.levels | description.categories).items():
        column = description.columns.position[name]
        codes = values[:, column]
        cells[:, column] = [None if np.isnan(code) else levels[int(code)] for code in codes]
    return {
        f"new {index}": dict(zip(column_ids, row, strict=True)) for index, row in enumerate(cells)
    }


def _project_onto_support(fit: StoredFit, values: Array) -> Array:
    """Replace each impossible number with the nearest fitted one, and mask new categories."""
    values, links = values.copy(), fit.predictive.links
    numeric = Observations.from_matrix(values)
    numeric = numeric.select_subset(np.isin(numeric.columns, fit.numeric_columns))
    impossible = numeric.select_subset(links.mask_impossible(numeric))
    for row, column, value in zip(*impossible.indices, impossible.values, strict=True):
        training = fit.training_cells.select_subset(fit.training_cells.columns == column)
        support = training.values[~links.mask_impossible(training)]
        values[row, column] = support[np.abs(support - value).argmin()] if len(support) else np.nan
    for column in fit.categorical_columns:
        codes = fit.all_observed.values[fit.all_observed.columns == column]
        values[~np.isin(values[:, column], codes), column] = np.nan
    return values
