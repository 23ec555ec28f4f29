"""The features that a model can declare. Code outside a model asks for these, never for a name."""

from enum import Flag, auto


class Capability(Flag):
    """`selection.requirements` maps options and data to the capabilities that they need."""

    # Options
    LANGEVIN = auto()  # `method` mala or lmc, `step_size` and `precondition`
    TEMPERATURE = auto()  # `temperature`, `tau` and `tuning`
    RANK = auto()  # a cap on the number of factors, which adaptation finds unless it is set
    FAMILIES = auto()  # non-Gaussian families, whose floors and ceilings also express `bounds`
    SHARED_SCALE = auto()  # one scale for all columns
    SEPARATE_SCALES = auto()  # a scale, a family and bounds for each column
    RAW_SCALE = auto()  # `intercept` or `standardize` false
    KERNELS = auto()  # of the covariates, and of the pattern of observation
    LINEAR_EFFECTS = auto()  # covariate effects can be restricted to linear ones
    SOFT_LIMITS = auto()  # missing cells as evidence of low or high values
    OUTLIER_REMOVAL = auto()  # without it, selecting the model by name keeps the outliers

    # Data
    CENSORING = auto()
    WEIGHTS = auto()
    REPLICATES = auto()  # several observations of a cell, with or without a context
    TERMS = auto()  # effects of cells, contexts, traits and exposures
    WIDE_TABLES = auto()  # many columns, or few rows per column
    COLUMN_COVARIATES = auto()
    MANY_COVARIATES = auto()  # a wide x, a similarity matrix, or the parts of joined row ids
    EXTRAPOLATION = auto()  # a trend continues beyond the observed range of a predictor
    CATEGORIES = auto()  # categorical columns
    CLUSTER_EFFECTS = auto()  # random intercepts for a data frame's clusters, such as schools

    # Structure
    RANDOM_EFFECTS = auto()  # a row or column can differ from what its covariates predict
    OUTLIER_CLUSTERS = auto()  # rows that are extreme in the same columns are fitted as a cluster
