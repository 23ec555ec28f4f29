"""Map a posterior to and from its stored metadata and arrays."""

from itertools import count, takewhile
from typing import Any

from sidefill.core.arrays import Array
from sidefill.core.families.links import Links
from sidefill.core.posterior.clusters import ClusterDraws
from sidefill.core.posterior.components import Components
from sidefill.core.posterior.mixture import MixtureDraws
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.posterior.term_draws import TermDraws
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.terms.context import ContextKey
from sidefill.serialization.axis_codec import decode_axis, encode_axis
from sidefill.serialization.family_codec import decode_family, encode_family
from sidefill.serialization.keys import GroupCodec, KeyReader, build_group

_TERM = GroupCodec(
    TermDraws,
    prefix="",
    required={"pairs": "pairs", "effects": "effects", "sizes": "prior_sds", "groups": "groups"},
    optional={"left": "variance_ratios", "series_axis": "series_axis"},
)
_CONTEXT_KEY = GroupCodec(
    ContextKey,
    prefix="key_",
    required={
        "fields": "fields",
        "origins": "origins",
        "units": "units",
        "slope": "slope",
        "table": "level_hashes",
        "noise": "noise",
    },
)
_COMPONENTS = GroupCodec(
    Components,
    prefix="components_",
    required={
        "log_weights": "log_weights",
        "means": "means",
        "precisions": "precisions",
        "shares": "level_probabilities",
    },
)
_CATEGORY_ENCODER = GroupCodec(
    CategoryEncoder,
    prefix="vocabulary_",
    required={"columns": "columns", "values": "values"},
    optional={"id_columns": "id_columns"},
)
_CLUSTERS = GroupCodec(
    ClusterDraws,
    prefix="",
    required={
        "id_column": "id_column",
        "codes": "codes",
        "is_cluster_level": "is_cluster_level",
        "effects": "effects",
        "levels": "levels",
        "indicators": "indicators",
    },
)
_MIXTURE = GroupCodec(
    MixtureDraws,
    prefix="mixture_",
    required={
        "columns": "columns",
        "feature_scales": "feature_scales",
        "chances": "level_probabilities",
        "gaps": "missing_cells",
        "drawn": "imputations",
    },
    nested={"components": _COMPONENTS, "encoder": _CATEGORY_ENCODER},
)


def encode_posterior(posterior: Posterior) -> tuple[dict[str, Any], dict[str, Array]]:
    metadata = {
        "scale": posterior.scale,
        "chains": posterior.chains,
        "bounds": posterior.bounds,
        "families": [encode_family(family) for family in posterior.links.families],
        "terms": [[term.name, term.parts] for term in posterior.terms],
    }
    arrays = {"level": posterior.level, "sigma": posterior.sigma, "tau": posterior.tau}
    arrays |= build_group("rows/", encode_axis(posterior.rows))
    arrays |= build_group("columns/", encode_axis(posterior.columns))
    for index, term in enumerate(posterior.terms):
        arrays |= build_group(f"terms/{index}/", _TERM.encode(term) | _CONTEXT_KEY.encode(term.key))
    for index, draws in enumerate(posterior.mixture.clusters if posterior.mixture else ()):
        arrays |= build_group(f"clusters/{index}/", _CLUSTERS.encode(draws))
    return metadata, arrays | _MIXTURE.encode(posterior.mixture)


def decode_posterior(metadata: KeyReader, arrays: KeyReader) -> Posterior:
    columns = decode_axis(arrays.select_group("columns/"), axis=1)
    bounds = metadata.require("bounds")
    return Posterior(
        rows=decode_axis(arrays.select_group("rows/"), axis=0),
        columns=columns,
        level=arrays.require("level"),
        scale=metadata.require("scale"),
        sigma=arrays.require("sigma"),
        tau=arrays.require("tau"),
        chains=metadata.require("chains"),
        bounds=bounds and tuple(bounds),
        links=Links(
            families=tuple(map(decode_family, metadata.require("families"))),
            family_indices=columns.scales.family if columns.scales else None,
        ),
        terms=tuple(
            _decode_term(name, parts, arrays.select_group(f"terms/{index}/"))
            for index, (name, parts) in enumerate(metadata.require("terms"))
        ),
        mixture=_MIXTURE.decode_if_present(arrays, clusters=_decode_clusters(arrays)),
    )


def _decode_clusters(arrays: KeyReader) -> tuple[ClusterDraws, ...]:
    groups = (arrays.select_group(f"clusters/{index}/") for index in count())
    return tuple(map(_CLUSTERS.decode, takewhile(lambda group: not group.is_empty(), groups)))


def _decode_term(name: str, parts: list[int], group: KeyReader) -> TermDraws:
    key = _CONTEXT_KEY.decode_if_present(group)
    return _TERM.decode(group, name=name, parts=tuple(parts), key=key)
