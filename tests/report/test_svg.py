"""The scales and marks of the report's figures."""

import base64
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from sidefill.report import plots
from sidefill.report.svg import Scale


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 1, np.nan], ["0.0", "0.2", "0.4", "0.6", "0.8", "1.0"]),
        ([-120, 45], ["-100", "-50", "0", "50"]),
        (
            [1e9, 1e9 + 2],
            ["1000000000", "1000000000.5", "1000000001", "1000000001.5", "1000000002"],
        ),
        ([1e-9, 9e-9], ["2e-09", "4e-09", "6e-09", "8e-09"]),
        ([3, 3 + 1e-15], ["2.9", "3.0", "3.1"]),
        ([np.nan], ["-1.0", "-0.5", "0.0", "0.5", "1.0"]),
    ],
)
def test_compute_ticks_labels_round_values(values, expected):
    ticks = Scale.from_values(values, 0, 1).compute_ticks()
    assert list(ticks.values()) == expected
    assert list(ticks) == pytest.approx(list(map(float, expected)), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("start", "stop", "expected"),
    [
        ("1955-03", "1984-03", ["1960", "1970", "1980"]),
        ("2024-01-15", "2024-04-15", ["2024-02", "2024-03", "2024-04"]),
        ("2024-01-30T12", "2024-02-02T12", ["2024-01-31", "2024-02-01", "2024-02-02"]),
        ("2024-01-30T08:30", "2024-01-30T11:30", ["01-30 09:00", "01-30 10:00", "01-30 11:00"]),
    ],
)
def test_compute_date_ticks_selects_unit(start, stop, expected):
    low, high = np.array([start, stop], "datetime64[s]").astype(float)
    ticks = Scale(low, high, 0, 1).compute_date_ticks()
    assert list(ticks.values()) == expected and low <= min(ticks) < max(ticks) <= high


def test_plot_heat_map_colours_cells_and_escapes_labels():
    values = np.array([[0, 1, 9], [np.nan, 2, -9]])
    root = ElementTree.fromstring(plots.plot_heat_map(values, ["<a>", "b\x07"], [*"xyz"], [0, 2]))
    content = base64.b64decode(root.find("{*}image").get("href").partition(",")[2])
    pixels = np.array(Image.open(io.BytesIO(content)).convert("RGB"))
    assert [[bytes(pixel).hex() for pixel in row] for row in pixels] == [
        ["440154", "21918c", "fde725"],
        ["eef1f3", "fde725", "440154"],
    ]
    assert {"<a>", "b ", "z"} <= {text.text for text in root.iterfind("{*}text")}


def test_plot_predictions_puts_exact_predictions_on_diagonal():
    root = ElementTree.fromstring(plots.plot_predictions(np.array([0, 1, 2]), np.array([0, 1, 1])))
    x0, y0, x1, y1 = map(float, root.findall("{*}path")[-1].get("d")[1:].split())
    x, y = np.array([[dot.get("cx"), dot.get("cy")] for dot in root.find("{*}g")], float).T
    offsets = y - np.interp(x, [x0, x1], [y0, y1])
    assert y1 < y0 and offsets == pytest.approx([0, 0, y[0] - y[1]], abs=0.2)
