"""Convert a query's reply to columns of labels and columns of numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.schemas.base import ResponseWithIssues
from sidefill.schemas.experiments import Analysis, Comparisons, Means, Variances
from sidefill.schemas.predictions import Predictions
from sidefill.schemas.queries import Contrast, Difference, Effect, Effects, Patterns, ScalarEstimate

_LABEL_HEADERS = {"ids": "id", "rows": "row", "columns": "column"}
_RATIO_STATISTICS = {"ratio": "mean", "ratio_lower": "lower", "ratio_upper": "upper"}


class ReplyTable(NamedTuple):
    labels: dict[str, list[str]]
    numbers: dict[str, Array]
    footer: Sequence[str] = ()  # sentences that a terminal shows below the table


def tabulate_fields(reply: ResponseWithIssues) -> ReplyTable:
    """Make a column of each field that is a list of strings or of numbers. None becomes NaN.

    A field of the type `dict[str, list[str]]` gives a column of labels for each key.
    """
    labels, numbers = {}, {}
    for name, values in reply:
        if name in ResponseWithIssues.model_fields or values is None:
            continue
        annotation = type(reply).model_fields[name].annotation
        if annotation == list[str]:
            labels[_LABEL_HEADERS.get(name, name)] = values
        elif annotation == dict[str, list[str]]:
            labels |= values
        elif annotation in (list[int], list[int] | None):
            numbers[name] = np.array(values, int)
        elif annotation in (list[float], list[float] | None, list[float | None]):
            numbers[name] = np.array(values, float)
    return ReplyTable(labels, numbers)


def tabulate_predictions(reply: Predictions) -> ReplyTable:
    table = tabulate_fields(reply)
    if reply.likeliest:
        table.labels["likeliest"] = [level or "" for level in reply.likeliest]
    return table


def tabulate_contrast(reply: Contrast) -> ReplyTable:
    return ReplyTable({"contrast": ["first − second"]}, _get_difference_columns([reply]))


def tabulate_effects(reply: Effects) -> ReplyTable:
    labels = {
        "effect": [effect.label for effect in reply.effects],
        "kind": [str(effect.kind) for effect in reply.effects],
    }
    numbers = _get_difference_columns(reply.effects) | get_ratio_columns(reply.effects)
    return ReplyTable(labels, numbers, _describe_variance(reply))


def tabulate_patterns(reply: Patterns) -> ReplyTable:
    rows, columns = reply.rows, reply.columns
    axis_names = ["row"] * len(rows.ids) + ["column"] * len(columns.ids)
    scores = {
        name: np.array(getattr(rows, name) + getattr(columns, name))
        for name in ScalarEstimate.model_fields
    }
    numbers = {
        f"{name}_{pattern + 1}": values[:, pattern]
        for pattern in range(len(reply.shares))
        for name, values in scores.items()
    }
    return ReplyTable({"side": axis_names, "id": rows.ids + columns.ids}, numbers)


def tabulate_means(reply: Means) -> ReplyTable:
    numbers = tabulate_fields(reply).numbers
    labels = {
        f"{name} level" if name in numbers else name: [levels[index] for levels in reply.levels]
        for index, name in enumerate(reply.by)
    }
    footer = [] if reply.mean_sed is None else [f"Mean SED: {reply.mean_sed:.3g}."]
    return ReplyTable(labels, numbers, footer + _describe_analysis(reply))


def tabulate_comparisons(reply: Comparisons) -> ReplyTable:
    labels = {"first": reply.first, "second": reply.second}
    return ReplyTable(labels, tabulate_fields(reply).numbers, _describe_analysis(reply))


def tabulate_variances(reply: Variances) -> ReplyTable:
    footer = [] if reply.cv is None else [f"CV: {reply.cv:.1f}%."]
    numbers = tabulate_fields(reply).numbers
    return ReplyTable({"component": reply.components}, numbers, footer + _describe_analysis(reply))


def _describe_analysis(reply: Analysis) -> list[str]:
    sentences = [f"Trait: {reply.trait}."] if reply.trait else []
    if reply.environments:
        sentences.append(f"Random, so this is for the long run: {', '.join(reply.environments)}.")
    return sentences


def get_ratio_columns(effects: list[Effect]) -> dict[str, Array]:
    if not any(effect.ratio for effect in effects):
        return {}
    return {
        name: np.array([getattr(effect.ratio, statistic, np.nan) for effect in effects])
        for name, statistic in _RATIO_STATISTICS.items()
    }


def _get_difference_columns(differences: Sequence[Difference]) -> dict[str, Array]:
    return {
        name: np.array([getattr(difference, name) for difference in differences])
        for name in Difference.model_fields
    }


def _describe_variance(reply: Effects) -> list[str]:
    fractions = dict(reply.shares)
    covariates = fractions.pop("covariates")
    sentences = [f"Fractions of the variance: {_format_fractions(fractions)}."]
    if covariates:
        sentences.append(f"The covariates explain {covariates.mean:.0%}.")
    if reply.terms:
        sentences.append(f"Terms within those fractions: {_format_fractions(reply.terms)}.")
    if reply.heritability:
        sentences.append(f"Heritability of the rows' means: {reply.heritability.mean:.2f}.")
    return sentences


def _format_fractions(fractions: dict[str, ScalarEstimate]) -> str:
    return ", ".join(f"{name} {fraction.mean:.0%}" for name, fraction in fractions.items())
