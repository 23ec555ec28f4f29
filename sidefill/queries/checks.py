"""Check whether an average or a comparison of entities needs a warning."""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive import Covariates
from sidefill.ingest.dataset import AXIS_NAMES
from sidefill.issues import Issue
from sidefill.stored_fit import StoredFit

MIXED_UNITS = Issue(
    "mixed_units", "warning", "Columns are on separate scales, so this mixes their units."
)


def has_mixed_units(fit: StoredFit, columns: Array) -> bool:
    return len(np.unique(fit.predictive.links.get_family_indices(columns))) > 1


def check_random_effects(fit: StoredFit, axis: int) -> list[Issue]:
    """Warn if `axis` has no random effects. One too small to detect can still change a rank."""
    if fit.predictive.has_terms or not Covariates(fit.predictive, axis).determine_entities:
        return []
    return [
        Issue(
            "no_random_effects",
            "warning",
            f"Under the bilinear model, the covariates fully determine a {AXIS_NAMES[axis]}, so "
            "these intervals may be too narrow.",
            ("To allow for random effects, fit with model set to latent.",),
        )
    ]


def check_connectivity(fit: StoredFit, rows: Array, columns: Array) -> list[Issue]:
    """Warn if the entities span several connected components. Unobserved entities are ignored."""
    row_count, column_count = fit.observed.shape
    nodes = np.append(rows[rows < row_count], row_count + columns[columns < column_count])
    components = np.unique(fit.connected_components[nodes])
    if np.count_nonzero(np.bincount(fit.connected_components)[components] > 1) < 2:
        return []
    return [
        Issue(
            "spans_unlinked_groups",
            "warning",
            "This spans groups of rows and columns that no observation links, so it "
            "assumes that the groups are alike.",
            ("Measure a few cells that link them.",),
        )
    ]


def check_seasons(fit: StoredFit, columns: Array) -> list[Issue]:
    """Say that an average over several seasons is not one over the long run."""
    part = fit.description.columns.find_part("time")
    if part is None or not part.is_season:
        return []
    season_count = len(np.unique(np.array(part.codes)[columns[columns < len(part.codes)]]))
    if season_count < 2:
        return []
    return [
        Issue(
            "observed_seasons",
            "info",
            f"This is the average over these {season_count:,} levels of {part.name} alone.",
            ("For the long run, compare the adjusted means.",),
        )
    ]
