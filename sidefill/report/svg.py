"""Axes, marks and text in SVG. Lengths are in points, from the figure's top left corner."""

import math
import struct
import zlib
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array

WIDTH = 330  # at which the text is still legible on a phone
TEXT, MUTED, BACKGROUND = "#22303c", "#a9b4bd", "#eef1f3"
# The part of an ISO timestamp that labels a tick, by the unit of the ticks.
_DATE_LABEL_SLICES = {
    "Y": slice(4),
    "M": slice(7),
    "D": slice(10),
    "h": slice(5, 16),
    "s": slice(11, None),
}

type Ticks = dict[float, str]  # labels, by value


class Scale(NamedTuple):
    """Maps the values from `low` to `high` onto the positions from `start` to `stop`."""

    low: float
    high: float
    start: float
    stop: float

    @classmethod
    def from_values(cls, values: Any, start: float, stop: float, margin: float = 0.05) -> Self:
        finite = np.extract(np.isfinite(values), values)
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0, 0)
        is_constant = math.isclose(low, high, rel_tol=1e-12)
        padding = (0.05 * abs(low) or 1) if is_constant else margin * (high - low)
        return cls(low - padding, high + padding, start, stop)

    def locate_values(self, values: Any) -> Any:
        fractions = (np.asarray(values, float) - self.low) / (self.high - self.low)
        return self.start + fractions * (self.stop - self.start)

    def compute_ticks(self, max_count: int = 6, min_step: float = 0) -> Ticks:
        """Return the multiples of a step, which is 1, 2 or 5 times a power of 10."""
        min_step = max((self.high - self.low) / max_count, min_step)
        power = 10.0 ** math.floor(math.log10(min_step))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= min_step)
        decimals = -math.floor(math.log10(1.5 * step))
        magnitude = math.floor(math.log10(max(-self.low, self.high, step)))
        is_fixed = decimals <= 4 and magnitude < 6
        layout = f".{max(decimals, 0)}f" if is_fixed else f".{magnitude + decimals + 1}g"
        multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return {k * step: format(k * step, layout) for k in multiples}

    def compute_date_ticks(self) -> Ticks:
        """The values are seconds since 1970. Use the longest unit that gives several ticks."""
        limits = np.array(self[:2]).astype("M8[s]")
        for unit in _DATE_LABEL_SLICES:
            low, high = limits.astype(f"M8[{unit}]").astype(int)
            if high - low >= 3:
                break
        counts = Scale(low + 0.5, high + 0.6, 0, 1).compute_ticks(4, min_step=1)
        dates = np.array(list(counts), int).astype(f"M8[{unit}]").astype("M8[s]")
        labels = [str(date)[_DATE_LABEL_SLICES[unit]].replace("T", " ") for date in dates]
        return dict(zip(dates.astype(float).tolist(), labels, strict=True))


@dataclass
class Figure:
    height: float = 238
    elements: list[str] = field(default_factory=list)

    def add_element(self, tag: str, content: str = "", **attributes: Any) -> None:
        """`content` and `attributes` are not escaped, so users' text goes through `draw_text`."""
        pairs = (
            f' {name.replace("_", "-")}="{value if isinstance(value, str) else f"{value:.4g}"}"'
            for name, value in attributes.items()
        )
        self.elements.append(f"<{tag}{''.join(pairs)}>{content}</{tag}>")

    def draw_text(
        self, x: float, y: float, text: str, anchor: str = "middle", angle: int = 0, **style: Any
    ) -> None:
        """The text is centered vertically on its anchor."""
        transform = f"translate({x:.1f} {y:.1f})" + (f" rotate({angle})" if angle else "")
        content = escape(text, quote=False)
        self.add_element(
            "text", content, transform=transform, dy=".35em", text_anchor=anchor, **style
        )

    def draw_paths(self, x: Any, y: Any, colour: str, **style: Any) -> None:
        """Join the points along the last axis of `x` and `y`, which are broadcast."""
        paths = np.stack(np.broadcast_arrays(*np.atleast_2d(x, y)), axis=-1)
        data = "".join(
            "M" + " ".join(f"{value:.1f}" for value in path[np.isfinite(path).all(axis=1)].flat)
            for path in paths
        )
        self.add_element("path", d=data, stroke=colour, **{"fill": "none"} | style)

    def format_svg(self) -> str:
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {self.height:g}" '
            f'font-family="Helvetica, Arial, sans-serif" font-size="9.5" fill="{TEXT}">'
            f"{''.join(self.elements)}</svg>"
        )


class Axes(NamedTuple):
    """A rectangle of a figure. Its methods take values, not positions."""

    figure: Figure
    x: Scale
    y: Scale

    def draw_paths(self, x: Any, y: Any, colour: str, **style: Any) -> None:
        self.figure.draw_paths(self.x.locate_values(x), self.y.locate_values(y), colour, **style)

    def draw_dots(self, x: Array, y: Array, colour: str, radius: float, **style: Any) -> None:
        points = np.column_stack([self.x.locate_values(x), self.y.locate_values(y)])
        circles = "".join(
            f'<circle cx="{left:.1f}" cy="{top:.1f}" r="{radius}"/>'
            for left, top in points[np.isfinite(points).all(axis=1)].tolist()
        )
        self.figure.add_element("g", circles, fill=colour, **style)

    def draw_image(self, fractions: Array, colours: Sequence[str]) -> None:
        """Fill the axes, top row first. `colours` span the `fractions` from 0 to 1."""
        self.figure.add_element(
            "image",
            x=self.x.start,
            y=min(self.y.start, self.y.stop),
            width=self.x.stop - self.x.start,
            height=abs(self.y.stop - self.y.start),
            preserveAspectRatio="none",
            style="image-rendering: pixelated",
            href=f"data:image/png;base64,{b64encode(_encode_png(fractions, colours)).decode()}",
        )

    def draw_x_axis(self, ticks: Ticks, title: str = "", **style: Any) -> None:
        bottom, positions = max(self.y.start, self.y.stop), self.x.locate_values(list(ticks))
        self.figure.draw_paths(self.x[2:], bottom, MUTED)
        self.figure.draw_paths(positions[:, None], [bottom, bottom + 3], MUTED)
        for position, label in zip(positions, ticks.values(), strict=True):
            self.figure.draw_text(
                position, bottom + (5 if "angle" in style else 10), label, **style
            )
        if title:
            center = (self.x.start + self.x.stop) / 2
            self.figure.draw_text(center, bottom + (24 if ticks else 10), title)

    def draw_y_axis(self, ticks: Ticks, title: str = "", **style: Any) -> None:
        left, positions = self.x.start, self.y.locate_values(list(ticks))
        self.figure.draw_paths(left, self.y[2:], MUTED)
        self.figure.draw_paths([left - 3, left], positions[:, None], MUTED)
        for position, label in zip(positions, ticks.values(), strict=True):
            self.figure.draw_text(left - 5, position, label, "end", **style)
        if title:
            offset = 14 + 5.5 * max(map(len, ticks.values()), default=0)
            center = (self.y.start + self.y.stop) / 2
            self.figure.draw_text(max(left - offset, 6), center, title, angle=-90)


def _encode_png(fractions: Array, colours: Sequence[str]) -> bytes:
    """Write 8-bit indices into a palette. Its last entry, the background, is for NaN."""
    *stops, background = (list(bytes.fromhex(colour[1:])) for colour in (*colours, BACKGROUND))
    positions = np.linspace(0, len(stops) - 1, 255)
    ramp = [np.interp(positions, range(len(stops)), channel) for channel in np.transpose(stops)]
    indices = np.nan_to_num(254 * fractions.clip(0, 1), nan=255).round().astype(np.uint8)
    chunks = [
        b"IHDR" + struct.pack(">IIBBxxx", *indices.shape[::-1], 8, 3),
        b"PLTE" + np.vstack([np.transpose(ramp), background]).round().astype(np.uint8).tobytes(),
        b"IDAT" + zlib.compress(np.insert(indices, 0, 0, axis=1).tobytes()),  # with no filter
        b"IEND",
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
