"""Describe effects in sentences, and classify the shapes of their curves."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta

import numpy as np

from sidefill.assessment.formatting import format_number
from sidefill.core.arrays import Array
from sidefill.ingest.nouns import capitalize_phrase
from sidefill.queries.effects.terms import EffectTerm
from sidefill.schemas.queries import EffectCurve, ScalarEstimate
from sidefill.stored_fit import StoredFit

# Fractions of a curve's variance that a straight line leaves unexplained.
_VISIBLE_NONLINEARITY, _STRONG_NONLINEARITY = 0.02, 1 / 3
_MAX_SCATTER_FRACTION = 0.2


def is_significant_effect(estimate: Mapping[str, float], curve: EffectCurve | None) -> bool:
    excludes_zero = estimate["lower"] > 0 or estimate["upper"] < 0
    return excludes_zero or _compute_nonlinearity(curve) > _STRONG_NONLINEARITY


def is_nonlinear(curve: EffectCurve) -> bool:
    return _compute_nonlinearity(curve) > _VISIBLE_NONLINEARITY


def is_smooth(curve: EffectCurve) -> bool:
    """Whether the points' scatter is small relative to the curve's shape.

    Points with scatter variance v deviate from their neighbours' chords with variance 1.5 v.
    """
    at, mean = np.array(curve.at), np.array(curve.mean)
    position = (at[1:-1] - at[:-2]) / (at[2:] - at[:-2])
    scatter = np.mean((mean[1:-1] - mean[:-2] - position * (mean[2:] - mean[:-2])) ** 2) / 1.5
    shape_fraction = _compute_nonlinearity(curve) if is_nonlinear(curve) else 1
    return bool(scatter < _MAX_SCATTER_FRACTION * mean.var() * shape_fraction)


def format_subject(fit: StoredFit, columns: Array, row: str | None = None) -> str:
    """Open a sentence about `columns`, such as `Yield is` or `For site 7, values are`."""
    labels, names = fit.description.columns, fit.names
    value_name = names.value
    locations = [] if row is None else [names.row.format_id(row)]
    if trait := labels.find_part("trait"):
        codes = {trait.codes[column] for column in columns.tolist()}
        value_name = trait.levels[min(codes)] if len(codes) == 1 and min(codes) >= 0 else None
    if len(columns) == 1 < len(labels.ids):
        id_ = labels.ids[columns[0]]
        is_name = names.column.singular == "column" and sum(map(str.isalpha, id_)) > 1
        if is_name and not (value_name or fit.facts.shares_a_unit):
            return f"{id_} is"
        locations.append(id_ if is_name else names.column.format_id(id_))
    subject = format_copula(value_name)
    return f"For {' and '.join(locations)}, {subject}" if locations else capitalize_phrase(subject)


def format_copula(noun: str | None) -> str:
    """Append `is` or `are` to `noun`, which defaults to `values`."""
    noun = noun or "values"
    return f"{noun} {'are' if noun.endswith('s') and not noun.endswith('ss') else 'is'}"


def describe_effect(
    terms: Sequence[EffectTerm],
    subject: str,
    estimate: Mapping[str, float],
    curve: EffectCurve | None,
    level: float,
    ratio: ScalarEstimate | None = None,
) -> str:
    """`terms` has one covariate term, or the two of an interaction."""
    # A rate ratio already implies a mildly nonlinear curve.
    threshold = _STRONG_NONLINEARITY if ratio else _VISIBLE_NONLINEARITY
    if curve and terms[0].covariate and _compute_nonlinearity(curve) > threshold:
        return describe_curve(subject, terms[0].covariate.name, curve)
    sign = -1 if estimate["mean"] < 0 else 1
    values = sign * estimate["mean"], *sorted([sign * estimate["lower"], sign * estimate["upper"]])
    size, lower, upper = (format_number(value, estimate["sd"]) for value in values)
    change = f"{size} {'higher' if sign > 0 else 'lower'} {terms[-1].text.phrase}"
    interval = f"({100 * level:g}% interval {lower} to {upper})"
    if ratio:
        values = ratio.mean, ratio.lower, ratio.upper
        size, lower, upper = (format_number(value, ratio.sd) for value in values)
        return (
            f"{subject} {change}, at the same exposure {interval}. That is a ratio of {size} "
            f"({lower} to {upper})."
        )
    if len(terms) == 1:
        return f"{subject} {change} {interval}."
    text = terms[0].text
    effect = f"The change {text.phrase}" if text.is_rate else f"The difference “{text.label}”"
    return f"{effect} is {change} {interval}."


def describe_curve(subject: str, name: str, curve: EffectCurve) -> str:
    indices = 0, _find_turning_point(curve), -1
    first, turn, last = (_format_point(curve, index) for index in indices)
    return (
        f"{subject} about {first[0]} where {name} is {first[1]}, {turn[0]} at {turn[1]} and "
        f"{last[0]} at {last[1]}{', along a curve' if is_nonlinear(curve) else ''}."
    )


def _compute_nonlinearity(curve: EffectCurve | None) -> float:
    """Return 1 − R² of a straight line, or 0 if the credible band does not rule one out."""
    if curve is None or max(curve.lower) <= min(curve.upper):
        return 0
    at = np.subtract(curve.at, curve.at[0])
    linear_fit = np.polyval(np.polyfit(at, curve.mean, 1), at)
    unexplained = float(np.var(curve.mean - linear_fit) / np.var(curve.mean))
    leaves_band = np.any((linear_fit < curve.lower) | (linear_fit > curve.upper))
    return unexplained if unexplained > _STRONG_NONLINEARITY or leaves_band else 0


def _find_turning_point(curve: EffectCurve) -> int:
    """Find an extremum beyond both endpoints, or else the point farthest from their chord."""
    interior, endpoints = np.array(curve.mean[1:-1]), (curve.mean[0], curve.mean[-1])
    overshoot = np.maximum(interior - max(endpoints), min(endpoints) - interior)
    if overshoot.max() > 0.1 * np.ptp(curve.mean):
        return 1 + int(overshoot.argmax())
    chord = np.interp(curve.at[1:-1], (curve.at[0], curve.at[-1]), endpoints)
    return 1 + int(np.abs(interior - chord).argmax())


def _format_point(curve: EffectCurve, index: int) -> tuple[str, str]:
    """Return Y's value and the covariate's, which keeps about three digits of its range."""
    sd = max(max(np.subtract(curve.upper, curve.lower)) / 4, float(np.ptp(curve.mean)) / 20)
    value, at = format_number(curve.mean[index], sd), curve.at[index]
    if curve.is_date:
        return value, str(date(1970, 1, 1) + timedelta(days=round(at)))
    decimals = max(2 - int(np.floor(np.log10(np.ptp(curve.at)))), 0)
    return value, f"{round(at, decimals):z.10g}"
