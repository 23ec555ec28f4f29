"""Draw the report's figures as SVG, whose text the browser renders in its own fonts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sidefill.assessment.formatting import format_number
from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.predictive import Summary
from sidefill.report.svg import BACKGROUND, MUTED, TEXT, Axes, Figure, Scale, Ticks
from sidefill.schemas.queries import EffectCurve, Patterns

_PRIMARY, _SECONDARY = "#17697a", "#b8620a"
_PALETTE = (_PRIMARY, "#e08a2e", "#7a5aa6", "#6ba04a", "#b3392a", "#2f7fb8", "#8c6d31", "#55636e")
_VALUE_COLOURS = "#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"
_SD_COLOURS = "#ffffcc", "#fed976", "#fd8d3c", "#e31a1c", "#800026"
_DIVERGING_COLOURS = "#d9771a", "#f7f7f7", "#2f7fb8"
_MAX_DOTS, _MAX_ARROWS, _MAX_LABELS, _MAX_LABEL_CANDIDATES = 400, 40, 10, 40
_MAX_FIELD_BINS, _FIELD_PIXELS, _MAX_RUG_TICKS, _MAX_TRACE_POINTS = 60, 240, 60, 150
_MIN_RATIO_FOR_LOG_AXIS = 50


def plot_heat_map(
    values: Array, row_ids: list[str], column_ids: list[str], limits: Array | None
) -> str:
    """Without `limits`, `values` are sds, on a scale from 0."""
    figure, bottom = Figure(274), 265 - 5 * min(max(map(len, column_ids)), 12)
    axes = Axes(figure, Scale(0, len(column_ids), 66, 277), Scale(0, len(row_ids), 5, bottom))
    if limits is None:
        _draw_colour_map(axes, values, [0, np.quantile(values, 0.99)], _SD_COLOURS)
    else:
        _draw_colour_map(axes, values, limits, _VALUE_COLOURS)
    column_ticks = _select_ticks(column_ids, 25 if len(column_ids) <= 25 else 12)
    axes.draw_x_axis(column_ticks, anchor="end", angle=-90, font_size=8)
    axes.draw_y_axis(_select_ticks(row_ids, 20 if len(row_ids) <= 20 else 12), font_size=8)
    return figure.format_svg()


def plot_field(positions: Array, effects: Array, axis_names: list[str], limit: float) -> str:
    """`positions` is plots × 2. The plots in one bin are averaged."""
    edges, pixel_bins = [], []
    for coordinates in positions.T:
        centers = np.unique(coordinates)
        if len(centers) > _MAX_FIELD_BINS:
            centers = np.linspace(centers[0], centers[-1], _MAX_FIELD_BINS)
        margin = np.diff(centers).min() / 2 if len(centers) > 1 else 0.5
        midpoints = (centers[1:] + centers[:-1]) / 2
        edges.append(np.hstack([centers[0] - margin, midpoints, centers[-1] + margin]))
        pixels = np.linspace(edges[-1][0], edges[-1][-1], _FIELD_PIXELS)
        pixel_bins.append(np.searchsorted(midpoints, pixels))
    sums = np.histogramdd(positions, edges, weights=effects)[0]
    counts = np.histogramdd(positions, edges)[0]
    means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    x, y = Scale.from_values(edges[1], 40, 277, 0), Scale.from_values(edges[0], 152, 7, 0)
    axes = Axes(Figure(187), x, y)
    _draw_colour_map(axes, means[np.ix_(*pixel_bins)][::-1], [-limit, limit], _DIVERGING_COLOURS)
    axes.draw_x_axis(x.compute_ticks(min_step=1), _truncate_label(axis_names[1], 40))
    axes.draw_y_axis(y.compute_ticks(min_step=1), _truncate_label(axis_names[0], 20))
    return axes.figure.format_svg()


def plot_missingness(fractions: Array, column_ids: list[str], row_count: int, xlabel: str) -> str:
    """`fractions` is columns × bins of rows. Any nonzero fraction gets a visible colour."""
    figure = Figure(50 + 11.5 * min(len(column_ids), 25))
    x = Scale(0.5, row_count + 0.5, 99, 310)
    axes = Axes(figure, x, Scale(0, len(column_ids), 5, figure.height - 35))
    axes.draw_image(np.where(fractions > 0, 0.5 + fractions / 2, 0), [BACKGROUND, _SECONDARY])
    axes.draw_x_axis(x.compute_ticks(5, min_step=1), _truncate_label(xlabel, 40))
    axes.draw_y_axis(_select_ticks(column_ids, 25, 18), font_size=8.5)
    return figure.format_svg()


def plot_rugs(columns: dict[str, tuple[Array, Array]]) -> str:
    """Draw a rug of each column's observed values above one of its imputed values."""
    figure = Figure(45 * len(columns))
    for index, (name, samples) in enumerate(columns.items()):
        pooled, top = np.concatenate(samples), 45 * index + 4
        is_log = 0 < _MIN_RATIO_FOR_LOG_AXIS * np.nanmin(pooled) < np.nanmax(pooled)
        x = Scale.from_values(np.log10(pooled) if is_log else pooled, 99, 310)
        axes = Axes(figure, x, Scale(-0.7, 1.7, top + 24, top))
        for height, values, colour in zip((1, 0), samples, (_PRIMARY, _SECONDARY), strict=True):
            if len(values := np.sort(values[~np.isnan(values)])):
                values = values[select_evenly_spaced(len(values), _MAX_RUG_TICKS), None]
                ends = [height - 0.3, height + 0.3]
                axes.draw_paths(np.log10(values) if is_log else values, ends, colour, opacity=0.7)
        ticks = x.compute_ticks(5, min_step=is_log)
        if is_log:
            ticks = {power: format_number(10**power) for power in ticks}
        axes.draw_x_axis(ticks, font_size=8)
        figure.draw_text(93, top + 12, _truncate_label(name, 18), "end")
    return figure.format_svg()


def plot_curve(curve: EffectCurve, covariate: str, value_name: str) -> str:
    x = np.array(curve.at)
    x = (x * 86_400).astype("datetime64[s]") if curve.is_date else x
    bands = {"": np.array([curve.lower, curve.mean, curve.upper])}
    return plot_series(x, (covariate, f"average {value_name}"), bands, np.full((1, len(x)), np.nan))


def plot_series(x: Array, axis_names: tuple[str, str], bands: dict[str, Array], dots: Array) -> str:
    """Each band is (lower, mean, upper) × `x`, and `dots` is bands × `x`."""
    if is_date := x.dtype.kind == "M":
        x = x.astype("datetime64[s]").astype(float)
    legend_height = 13 * math.ceil(len(bands) / 3) if len(bands) > 1 else 0
    y = np.vstack([*bands.values(), dots])
    axes = _create_axes(x, y, axis_names, top=7 + legend_height, is_date=is_date)
    for index, (label, colour) in enumerate(zip(bands, _PALETTE, strict=False)):
        lower, mean, upper = bands[label]
        outline = np.append(x, x[::-1]), np.append(lower, upper[::-1])
        axes.draw_paths(*outline, "none", fill=colour, opacity=0.2)
        axes.draw_paths(x, mean, colour, stroke_width=1.5 if len(x) < 60 else 0.8)
        axes.draw_dots(x, dots[index], colour, 2 if len(x) < 50 else 1.2)
        if legend_height:
            left, top = 66 + 86 * (index % 3), 8 + 13 * (index // 3)
            axes.figure.draw_paths([left, left + 10], top, colour, stroke_width=2)
            axes.figure.draw_text(left + 14, top, _truncate_label(label, 12), "start")
    return axes.figure.format_svg()


def plot_biplot(patterns: Patterns) -> str:
    rows, columns = np.array(patterns.rows.mean), np.array(patterns.columns.mean)
    # Only the arrows' directions and relative lengths matter, so they are scaled to the dots.
    columns *= np.abs(rows).max() / (np.abs(columns).max() or 1) * 0.8
    pooled, size = np.vstack([rows, columns, [0, 0]]), np.array([297, 214])
    # Both axes have the same points per unit, and margins for the labels.
    extent = size * (np.ptp(pooled, axis=0) * [1.28, 1.16] / size).max() + 1e-300
    low = (pooled.min(axis=0) + pooled.max(axis=0) - extent) / 2
    x, y = Scale(low[0], low[0] + extent[0], 23, 320), Scale(low[1], low[1] + extent[1], 219, 5)
    axes = Axes(Figure(), x, y)
    labels: list[tuple[Array, str, str]] = []

    def label_points(points: Array, ids: list[str], colour: str, max_count: int) -> Array:
        """Label the extreme points without overlaps. Return those and `max_count` others."""
        labelled: list[int] = []
        for index in np.argsort(-np.hypot(*(points / extent).T))[:_MAX_LABEL_CANDIDATES]:
            text = _truncate_label(ids[index], 16)
            center = np.array(
                [x.locate_values(points[index, 0]), y.locate_values(points[index, 1])]
            )
            overlaps = any(
                (abs(center - other) <= [3 + 3 * len(text + other_text), 12]).all()
                for other, other_text, _ in labels
            )
            if len(labelled) < _MAX_LABELS and not overlaps:
                labels.append((center, text, colour))
                labelled.append(index)
        return points[
            np.union1d(select_evenly_spaced(len(points), max_count), labelled).astype(int)
        ]

    tips = label_points(columns, patterns.columns.ids, _SECONDARY, _MAX_ARROWS) @ [1, 1j]
    dots = label_points(rows, patterns.rows.ids, _PRIMARY, _MAX_DOTS)
    axes.draw_dots(dots[:, 0], dots[:, 1], _PRIMARY, 1.5, fill_opacity=0.45)
    # As complex numbers, each arrow runs from 0 to its tip, to one barb, back, and to the other.
    barbs = np.outer(0.015 * extent[0] * np.sign(tips), [0, 0, -1 + 0.4j, 0, -1 - 0.4j])
    arrows = np.outer(tips, [0, 1, 1, 1, 1]) + barbs
    axes.draw_paths(arrows.real, arrows.imag, _SECONDARY, opacity=0.45, stroke_linejoin="round")
    for (left, top), text, colour in labels:
        axes.figure.draw_text(left, top - 6, text, fill=colour, font_size=8, font_weight="bold")
    axes.draw_x_axis({}, f"pattern 1: {patterns.shares[0]:.0%}")
    axes.draw_y_axis({}, f"pattern 2: {patterns.shares[1]:.0%}")
    return axes.figure.format_svg()


def plot_predictions(observed: Array, predicted: Array) -> str:
    pooled = np.append(observed, predicted)
    axes = _create_axes(pooled, pooled, ("observed", "predicted"))
    axes.draw_paths(axes.x[:2], axes.y[:2], MUTED)
    axes.draw_dots(observed, predicted, _PRIMARY, 1.5, fill_opacity=0.5)
    return axes.figure.format_svg()


def plot_calibration(observed: Array, probabilities: Array) -> str:
    """Wilson's interval for a fraction p of n is (p + 2/n ± 2√(p(1 − p)/n + 1/n²)) / (1 + 4/n)."""
    axes = _create_axes([0, 1], [0, 1], ("predicted probability", "observed frequency"))
    bins = np.unique(np.minimum(probabilities * 8, 7).astype(int), return_inverse=True)[1]
    n = np.bincount(bins)
    predicted, p = (np.bincount(bins, values) / n for values in (probabilities, observed))
    half_width = 2 * np.sqrt(p * (1 - p) / n + 1 / n**2)
    ends = [(p + 2 / n + offset) / (1 + 4 / n) for offset in (-half_width, half_width)]
    axes.draw_paths([0, 1], [0, 1], MUTED)
    axes.draw_paths(predicted[:, None], np.column_stack(ends), _PRIMARY, stroke_width=1.5)
    axes.draw_dots(predicted, p, _PRIMARY, 3.5)
    return axes.figure.format_svg()


def plot_singular_values(values: Summary, rank: int) -> str:
    x, ends = np.arange(1, len(values.mean) + 1), np.column_stack([values.lower, values.upper])
    limits = [0.6, len(x) + 0.4], np.hstack([0, values.mean, values.upper])
    axes = _create_axes(*limits, ("pattern", "singular value"), min_x_step=1)
    corners = x[:, None] + [-0.35, -0.35, 0.35, 0.35], np.outer(values.mean, [0, 1, 1, 0])
    for bars, colour in ((x <= rank, _PRIMARY), (x > rank, MUTED)):
        axes.draw_paths(corners[0][bars], corners[1][bars], "none", fill=colour)
    axes.draw_paths(x[:, None], ends, TEXT, stroke_width=1.2)
    return axes.figure.format_svg()


def plot_traces(traces: dict[str, Array]) -> str:
    """Each of the two traces is chains × draws."""
    figure = Figure()
    for index, (name, chains) in enumerate(traces.items()):
        top, draws = 21 + 117 * index, select_evenly_spaced(chains.shape[1], _MAX_TRACE_POINTS)
        x, y = Scale.from_values(draws, 53, 320), Scale.from_values(chains, top + 79, top)
        axes = Axes(figure, x, y)
        for chain, colour in zip(chains, _PALETTE, strict=False):
            axes.draw_paths(draws, chain[draws], colour, stroke_width=0.6, opacity=0.8)
        axes.draw_x_axis(x.compute_ticks(5, min_step=1))
        axes.draw_y_axis(y.compute_ticks(5))
        figure.draw_text(x.start, top - 9, _truncate_label(name, 40), "start", font_size=10)
    return figure.format_svg()


def _create_axes(
    x_values: Any,
    y_values: Any,
    titles: tuple[str, str],
    *,
    top: float = 7,
    min_x_step: float = 0,
    is_date: bool = False,
) -> Axes:
    x, y = Scale.from_values(x_values, 63, 310), Scale.from_values(y_values, 202, top)
    axes = Axes(Figure(), x, y)
    x_ticks = x.compute_date_ticks() if is_date else x.compute_ticks(min_step=min_x_step)
    axes.draw_x_axis(x_ticks, _truncate_label(titles[0], 50))
    axes.draw_y_axis(y.compute_ticks(), _truncate_label(titles[1], 33))
    return axes


def _draw_colour_map(axes: Axes, values: Array, limits: Any, colours: Sequence[str]) -> None:
    """Also draw the colour bar."""
    scale = Scale.from_values(limits, max(axes.y[2:]), min(axes.y[2:]), margin=0)
    axes.draw_image((values - scale.low) / (scale.high - scale.low), colours)
    bar = Axes(axes.figure, Scale(0, 1, 284, 292), scale)
    bar.draw_image(np.linspace(1, 0, 64)[:, None], colours)
    for value, label in scale.compute_ticks(5).items():
        axes.figure.draw_text(295, scale.locate_values(value), label, "start", font_size=8.5)


def _select_ticks(labels: list[str], max_count: int, max_length: int = 12) -> Ticks:
    indices = range(0, len(labels), math.ceil(len(labels) / max_count))
    return {index + 0.5: _truncate_label(labels[index], max_length) for index in indices}


def _truncate_label(label: str, max_length: int) -> str:
    """Also replace control characters, which are invalid in XML."""
    label = "".join(character if character.isprintable() else " " for character in label)
    return label if len(label) <= max_length else label[: max_length - 1] + "…"
