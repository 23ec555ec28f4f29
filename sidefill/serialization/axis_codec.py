"""Map the posterior of one axis, rows or columns, to and from its stored arrays."""

from typing import Any

from sidefill.core.arrays import Array
from sidefill.core.config import Kernel
from sidefill.core.posterior.axis import AxisPosterior, CovariateSample, LinkScales
from sidefill.core.posterior.quantization import QuantizedFactors
from sidefill.core.preprocessing.category_basis import CategoryBasis
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.preprocessing.covariate_imputer import CovariateImputer
from sidefill.core.preprocessing.covariate_range import CovariateRange
from sidefill.core.preprocessing.design import Design, Features
from sidefill.core.preprocessing.embedding import Projection
from sidefill.core.preprocessing.kernels import KernelBasis
from sidefill.serialization.keys import GroupCodec, KeyReader


def _build_design(weight: Array, directions: Array, **fields: Any) -> Design:
    has_intercept = len(directions) > len(weight)
    return Design(weight=weight, directions=directions, intercept=has_intercept, **fields)


_AXIS = GroupCodec(
    AxisPosterior,
    prefix="",
    required={},
    optional={
        "loadings": "loadings",
        "fresh": "residual_draws",
        "noise": "noise",
        "summary": "linear_projection",
        "unseen_root": "null_space_root",
        "levels": "levels",
        "context_noise": "context_noise",
        "cell_noise": "cell_noise",
        "level_scales": "level_scales",
        "own_root": "residual_root",
    },
)
_QUANTIZED_FACTORS = GroupCodec(
    QuantizedFactors,
    prefix="factor_",
    required={"codes": "codes", "center": "center", "step": "step"},
)
_DESIGN = GroupCodec(
    _build_design,
    prefix="",
    required={"centre": "center", "weight": "weight", "directions": "directions"},
    optional={"own_constant": "constant_weights"},
)
_FEATURES = GroupCodec(
    Features,
    prefix="",
    required={"seen": "coordinates", "unseen": "residual_norm", "constant": "constant"},
    optional={"common": "residual_factor"},
)
_SCALES = GroupCodec(
    LinkScales,
    prefix="units_",
    required={"family": "family", "centre": "center", "spread": "sd"},
    optional={"noise_inflation": "noise_inflation"},
)
_KERNEL = GroupCodec(
    Kernel, prefix="kernel_", required={"shares": "weights", "smooth": "smooth", "rough": "rough"}
)
_KERNEL_BASIS = GroupCodec(
    KernelBasis,
    prefix="curves_",
    required={
        "linear_weight": "linear_weight",
        "landmarks": "landmarks",
        "whitener": "whitener",
        "centre": "center",
        "directions": "directions",
        "absorbed": "absorbed_variance",
    },
    nested={"kernel": _KERNEL},
)
_CATEGORY_ENCODER = GroupCodec(
    CategoryEncoder, prefix="categories_", required={"columns": "columns", "values": "values"}
)
_CATEGORY_BASIS = GroupCodec(
    CategoryBasis,
    prefix="categories_",
    required={
        "frequencies": "frequencies",
        "weights": "weights",
        "slopes": "slopes",
        "rotation": "rotation",
    },
    nested={"encoder": _CATEGORY_ENCODER},
)
_COVARIATE_IMPUTER = GroupCodec(
    CovariateImputer,
    prefix="filler_",
    required={
        "mean": "mean",
        "sd": "sd",
        "components": "components",
        "residual": "residual_variance",
    },
)
_PROJECTION = GroupCodec(
    Projection,
    prefix="projection_",
    required={
        "matrix": "matrix",
        "mean": "mean",
        "variance": "variance",
        "length": "kernel_norm",
        "novelty": "min_residual_variance",
        "is_kernel": "is_kernel",
    },
)
_COVARIATE_RANGE = GroupCodec(
    CovariateRange,
    prefix="reach_",
    required={
        "low": "low",
        "high": "high",
        "variances": "variances",
        "radius": "radius",
        "far": "extrapolated",
    },
)
_SAMPLE = GroupCodec(
    CovariateSample, prefix="sample_", required={"lines": "indices", "values": "values"}
)


def encode_axis(state: AxisPosterior) -> dict[str, Array]:
    arrays = (
        _AXIS.encode(state)
        | _DESIGN.encode(state.design)
        | _FEATURES.encode(state.features)
        | _SCALES.encode(state.scales)
        | _KERNEL_BASIS.encode(state.kernel_basis)
        | _CATEGORY_BASIS.encode(state.category_basis)
        | _COVARIATE_RANGE.encode(state.support)
    )
    if isinstance(state.factors, QuantizedFactors):
        arrays |= _QUANTIZED_FACTORS.encode(state.factors)
    elif state.factors is not None:
        arrays["own"] = state.factors
    # The type tests skip the placeholders of `migrations.limitations`, which are never stored.
    if isinstance(state.embedding, CovariateImputer):
        arrays |= _COVARIATE_IMPUTER.encode(state.embedding)
    if isinstance(state.embedding, Projection):
        arrays |= _PROJECTION.encode(state.embedding)
    if type(state.sample) is CovariateSample:
        arrays |= _SAMPLE.encode(state.sample)
    return arrays


def decode_axis(arrays: KeyReader, axis: int) -> AxisPosterior:
    covariate_imputer = _COVARIATE_IMPUTER.decode_if_present(arrays)
    return _AXIS.decode(
        arrays,
        factors=_QUANTIZED_FACTORS.decode_if_present(arrays) or arrays.get("own"),
        design=_DESIGN.decode_if_present(arrays),
        features=_FEATURES.decode_if_present(arrays),
        scales=_SCALES.decode_if_present(arrays),
        kernel_basis=_KERNEL_BASIS.decode_if_present(arrays),
        category_basis=_CATEGORY_BASIS.decode_if_present(arrays),
        embedding=covariate_imputer or _PROJECTION.decode_if_present(arrays),
        support=_COVARIATE_RANGE.decode_if_present(arrays),
        sample=_SAMPLE.decode_if_present(arrays),
        axis=axis,
    )
