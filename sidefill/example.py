"""Simulated tables with known answers, for the demo and the manual."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

_LINE_COUNT, _SITE_COUNT, _MISSING_FRACTION, _NOISE_SD = 80, 18, 0.4, 0.3


class Example(NamedTuple):
    y: pd.DataFrame  # with missing values
    x: pd.DataFrame
    z: pd.DataFrame
    signal: pd.DataFrame  # the true expected values
    full: pd.DataFrame  # y before values were removed


def simulate_trial(seed: int = 7) -> Example:
    rng, effect_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    x = pd.DataFrame(
        {
            "height_cm": rng.normal(90, 9, _LINE_COUNT).round(),
            "days_to_heading": rng.normal(125, 5, _LINE_COUNT).round(),
            "root_depth_cm": rng.normal(110, 15, _LINE_COUNT).round(),
            "family": rng.choice(["durum", "spring", "winter"], _LINE_COUNT),
        },
        _create_ids("line", _LINE_COUNT),
    )
    z = pd.DataFrame(
        {
            "rain_mm": rng.normal(420, 110, _SITE_COUNT).round(),
            "temperature_c": rng.normal(16, 2.5, _SITE_COUNT).round(1),
            "soil": rng.choice(["clay", "loam"], _SITE_COUNT),
        },
        _create_ids("site", _SITE_COUNT),
    )
    height, heading, roots = _standardize_numbers(x)
    rain, heat = _standardize_numbers(z)
    line_effect = 0.25 * height + 0.5 * (x["family"] == "winter").to_numpy()
    site_effect = 0.7 * rain + 0.6 * (z["soil"] == "loam").to_numpy()
    stress_tolerance, stress = 0.45 * roots - 0.3 * heading, heat - 0.6 * rain
    signal = 6 + line_effect[:, None] + site_effect + np.outer(stress_tolerance, stress)
    # Each line and each site also has a random effect.
    signal += effect_rng.normal(0, 0.3, (_LINE_COUNT, 1)) + effect_rng.normal(0, 0.3, _SITE_COUNT)
    truth = pd.DataFrame(signal, x.index, list(z.index))
    full = (truth + rng.normal(0, _NOISE_SD, signal.shape)).round(2)
    return Example(full.mask(rng.random(signal.shape) < _MISSING_FRACTION), x, z, truth, full)


def simulate_counts(seed: int = 7) -> Example:
    """Beetles in traps. Most species prefer moisture, and the flying ones more so."""
    rng = np.random.default_rng(seed)
    plots, species = _create_ids("plot", 50), _create_ids("species", 20)
    x = pd.DataFrame(
        {"moisture": rng.uniform(10, 60, 50).round(), "grazed": rng.choice(["no", "yes"], 50)},
        plots,
    )
    z = pd.DataFrame({"flies": rng.choice(["no", "yes"], 20)}, species)
    preference = 0.3 + 0.4 * (z["flies"] == "yes").to_numpy() + rng.normal(0, 0.15, 20)
    plot_effect = rng.normal(0, 0.25, 50) - 0.6 * (x["grazed"] == "yes").to_numpy()
    interaction = np.outer(_standardize_numbers(x)[0], preference)
    mean = np.exp(rng.normal(1, 0.8, 20) + plot_effect[:, None] + interaction)
    return _remove_values(rng, x, z, mean, rng.negative_binomial(8, 8 / (8 + mean)), 0.25)


def simulate_assay(seed: int = 7) -> Example:
    """Potencies as pIC50, censored outside 5 to 8.5. Lipophilic compounds bind more."""
    rng = np.random.default_rng(seed)
    compounds, targets = _create_ids("compound", 60), _create_ids("target", 12)
    x = pd.DataFrame(
        {"logp": rng.normal(3, 1, 60).round(1), "series": rng.choice(["amide", "urea"], 60)},
        compounds,
    )
    z = pd.DataFrame({"class": ["kinase", "protease"] * 6}, targets)
    interaction = np.outer(x["series"] == "urea", z["class"] == "kinase").astype(float)
    interaction += np.outer(rng.normal(0, 0.6, 60), rng.normal(size=12))
    compound_effect = 0.5 * _standardize_numbers(x)[0] + rng.normal(0, 0.4, 60)
    signal = 5.7 + compound_effect[:, None] + rng.normal(0, 0.4, 12) + interaction
    measured = (signal + rng.normal(0, 0.25, signal.shape)).round(2)
    censored = np.where(measured < 5, "<5", np.where(measured > 8.5, ">8.5", measured.astype(str)))
    return _remove_values(rng, x, z, signal, censored, 0.4)


def simulate_ratings(seed: int = 7) -> Example:
    """One to five stars. Older viewers prefer dramas, and each has a latent preference."""
    rng = np.random.default_rng(seed)
    viewers, films = _create_ids("viewer", 90), _create_ids("film", 30)
    x = pd.DataFrame({"age": rng.integers(18, 75, 90)}, viewers)
    z = pd.DataFrame({"genre": rng.choice(["action", "comedy", "drama"], 30)}, films)
    interaction = np.outer(0.7 * _standardize_numbers(x)[0], z["genre"] == "drama")
    interaction += np.outer(rng.normal(0, 0.7, 90), rng.normal(size=30))
    preference = rng.normal(0, 0.4, (90, 1)) + rng.normal(0, 0.7, 30) + interaction
    cutpoints, sd = np.array([-1.5, -0.7, 0.2, 1.1]), 0.5
    mean = 1 + special.ndtr((preference[..., None] - cutpoints) / sd).sum(axis=2)
    stars = 1 + np.digitize(rng.normal(preference, sd), cutpoints)
    return _remove_values(rng, x, z, mean, stars, 0.6)


def simulate_book(seed: int = 7) -> pd.DataFrame:
    """A record for each plot: 30 varieties in two replicates, on fields that slope."""
    rng, trials = np.random.default_rng(seed), []
    names = np.array(["check1", "check2", *_create_ids("v", 28)])
    genetic_value = np.append([0.3, 0.1], rng.normal(0, 0.5, 28))
    preference = rng.normal(0, 0.3, 30)
    row, col = np.divmod(np.arange(60), 10)
    for (site, wetness), year in product({"Ames": 1, "Boone": 0, "Clay": -1}.items(), (2025, 2026)):
        varieties = np.concatenate([rng.permutation(30) for _ in range(2)])
        soil = rng.normal(0, 0.12) * (row - 2.5) + rng.normal(0, 0.08) * (col - 4.5)
        signal = (
            rng.normal(9, 0.8) + genetic_value[varieties] + wetness * preference[varieties] + soil
        )
        plots = {"variety": names[varieties], "site": site, "year": year, "rep": 1 + row // 3}
        values = {
            "yield": rng.normal(signal, 0.35),
            "oil": rng.normal(42 - genetic_value[varieties], 0.8),
        }
        trials.append(pd.DataFrame(plots | {"row": row + 1, "col": col + 1} | values).round(2))
    book = pd.concat(trials, ignore_index=True)
    return book[rng.random(len(book)) > 0.05].set_index("variety")


def simulate_experiment(seed: int = 7) -> pd.DataFrame:
    """A split plot: three varieties on the main plots of four blocks, and four nitrogen doses."""
    rng = np.random.default_rng(seed)
    block, variety, dose = np.indices((4, 3, 4)).reshape(3, -1)
    signal = 5 + 0.9 * (variety == 2) + 2 * (1 - 0.5**dose)
    signal += rng.normal(0, 0.5, 4)[block] + rng.normal(0, 0.4, (4, 3))[block, variety]
    plots = {"block": 1 + block, "variety": _create_ids("v", 3)[variety], "nitrogen": 40 * dose}
    return pd.DataFrame(plots | {"yield": rng.normal(signal, 0.25).round(2)}).set_index("block")


def simulate_tables(kind: str) -> dict[str, pd.DataFrame]:
    if kind in KINDS:
        return dict(zip("yxz", KINDS[kind](), strict=False))
    return {"y": simulate_book() if kind == "book" else simulate_experiment()}


KINDS = {
    "trial": simulate_trial,
    "counts": simulate_counts,
    "assay": simulate_assay,
    "ratings": simulate_ratings,
}


def _create_ids(name: str, count: int) -> pd.Index:
    return pd.Index([f"{name}{number + 1:02}" for number in range(count)], name=name)


def _remove_values(
    rng: np.random.Generator,
    x: pd.DataFrame,
    z: pd.DataFrame,
    signal: np.ndarray,
    full: np.ndarray,
    missing_fraction: float,
) -> Example:
    truth, complete = (pd.DataFrame(values, x.index, list(z.index)) for values in (signal, full))
    y = complete.astype(object).mask(rng.random(signal.shape) < missing_fraction)
    return Example(y, x, z, truth, complete)


def _standardize_numbers(frame: pd.DataFrame) -> np.ndarray:
    numbers = frame.select_dtypes("number")
    return ((numbers - numbers.mean()) / numbers.std()).to_numpy().T
