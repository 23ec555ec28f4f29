"""The thresholds of model selection, convergence and the verdict, each with its reason.

Constants that only trade speed for memory stay beside the code that uses them.
A name that ends in `_Z` is in standard errors, and one that ends in `_SDS` in standard deviations.
"""

# Family inference
MAX_ORDINAL_STEPS = 10  # rating scales rarely exceed 0 to 10
MIN_VALUES_FOR_SHAPE = 12  # with fewer, ties and skewness are mostly sampling noise
MIN_SKEWNESS = 0.5  # visible in a histogram
MIN_RANGE_RATIO_FOR_LOG_LINK = 1.5  # max / min, below which the log is nearly linear
MIN_COLUMN_VALUES = 10  # to infer the family of a single column
# In a narrow table of measurements, a discrete column is evident from fewer values.
MAX_NARROW_COLUMNS = 30
MIN_COLUMN_VALUES_IF_NARROW = 3
MIN_VALUES_FOR_CONSTANT = 6  # equal values, from which a column is treated as constant
MAX_SMALL_INTEGER = 30  # up to this value, a table may be all ratings or counts
MIN_MIXED_COLUMN_FRACTION = 0.03  # of another family; fewer can result from sampling noise
HEAVY_CENSORING_FRACTION = 0.25  # above it, a column's sd and family are uninformative
# At a point mass this large, a learned link transform would become infinitely steep.
MIN_SPIKE_FRACTION = 0.15
MIN_SPIKE_RATIO = 3  # to the counts of the adjacent values
MIN_VALUES_NEAR_BOUND = 5  # within half an sd of 0, 1 or 100, which an unbounded tail would cross
MAX_BOUND_DISTANCE_SDS = 3  # a more distant bound changes no result
BOUNDS_TEST_ALPHA = 0.001  # the probability of rejecting true bounds that clip every signal
MAX_BOUND_EXCESS_SDS = 6  # of the noise, by which a value may pass bounds that clip the signal

# Column scales. A ratio is a lower confidence bound on the largest column sd over the smallest.
SD_RATIO_TO_TRY_SEPARATE = 2  # below it, per-column noise variances absorb the difference
SD_RATIO_TO_PREFER_SEPARATE = 8  # above it, columns usually have different units
SD_RATIO_TO_FORCE_SEPARATE = 100  # above it, a shared scale would fit only the widest column
MAX_SEPARATE_COLUMNS = 300  # more columns rarely differ in units, and separate scales are costly

# The mixture needs enough rows to estimate each component's covariance.
MIN_FRAME_ROWS = 50
MIN_FRAME_ROWS_PER_COLUMN = 8
MAX_FRAME_COLUMNS = 40
MAX_MIXTURE_COVARIATES = 12  # directions of X that are appended as columns
MAX_MIXTURE_COLUMNS = 150  # with more, a sweep takes seconds
# Its intervals are too narrow beyond the range of X, so few missing cells may lie there.
INTERPOLATION_MARGIN = 0.05  # of a covariate's range, by which a random extreme often exceeds it
MAX_EXTRAPOLATED_FRACTION = 0.02
# The same holds beyond the range of another column of Y, if that column predicts the missing one.
MIN_TREND_CORRELATION = 0.3  # below it, a trend explains under a tenth of the variance
EXTRAPOLATION_TEST_ALPHA = 0.001  # the probability of excluding it for random missingness
# Integer codes are nominal if the best scoring of their levels gains this much R² over the best
# monotone scoring.
MIN_NOMINAL_GAIN = 0.2

# Holdout validation
MIN_CELLS_FOR_HOLDOUT = 20  # so that at least two are held out
HOLDOUT_FRACTION = 0.1  # so that a pilot fit sees nearly all the data
TARGET_HOLDOUT_SIZE = 300  # estimates a coverage of 95% to about one point
MAX_HOLDOUT_SIZE = 20_000  # more values, or more folds, cost time and change no selection
MAX_FOLDS = 8
# An entity takes another's missingness pattern if it observes this fraction of that one's cells.
MIN_PATTERN_OVERLAP = 0.9
MIN_NESTED_ENTITY_FRACTION = 0.02  # if fewer entities overlap, it is a coincidence
# In a sparse table, entities with few observations (rarely rated items) overlap others by chance.
# They hold up to 5% of the observations, and the nested varieties of real trials hold over 30%.
MAX_SPARSE_DENSITY = 0.2
MIN_NESTED_OBSERVATION_FRACTION = 0.1
MIN_STRUCTURED_FRACTION = 0.1  # of the missing cells; below it, random cells represent them
HIGH_STRUCTURED_FRACTION = 0.5  # of the holdout; above it, the pattern kernel may leak values
MIN_VALUES_TO_REUSE_LINK = 50  # per link transform; leakage then improves a score by about 1%
MIN_VALUES_FOR_COMPARISON = 150  # with fewer, holdout scores cannot distinguish families
MIN_HOLDOUT_TO_DROP_CANDIDATE = 80  # a candidate that trails on this many values rarely wins
# The gain in CRPS by which a candidate must beat one with a higher prior rank.
DEFAULT_MARGIN_Z = 2.0
MARGIN_OVER_BILINEAR_Z = 1.0  # lower, since the latent model is the safer
MARGIN_OVER_LATENT_Z = 0.0  # since a pilot fit underrates the mixture
COSTLY_SWEEP_SECONDS = 0.1  # above it, a model is skipped if another is much cheaper

# The observations that pilots fit, in a table of over twice as many. They detect a factor that has
# about 1% of the noise's variance, if each entity of the axis that is not sampled has enough.
SAMPLE_SIZE = 2_000_000
SAMPLE_SIZE_PER_ENTITY = 100
# A narrow table's candidates are compared on fewer, since further rows hardly improve any of them.
MIN_COMPARISON_SIZE = 50_000
COMPARISON_SIZE_PER_ENTITY = 1500

# Terms
MIN_REPLICATED_LEVEL_FRACTION = 0.1  # below it, a term is confounded with the noise

# Residual correlation within rows or columns, which indicates missing random effects
RESIDUAL_CORRELATION_WARN_Z = 3.0  # high, to avoid false warnings
MIN_EXCESS_RESIDUAL_VARIANCE = 0.1  # of an entity's residual sum; less barely affects intervals

# Kernels. Gains are in log posterior, and reach 3 on pure noise.
MIN_NONLINEAR_KERNEL_GAIN = 4.0
MIN_PATTERN_KERNEL_GAIN = 5.0
MIN_ENTITIES_FOR_KERNEL = 5  # with fewer, there are more parameters than entities
COSTLY_KERNEL_ENTITIES = 4000  # above it, the required gain grows with the entity count
MAX_KERNEL_COST_PENALTY = 4  # the largest factor by which it grows

# Outliers
MIN_VALUES_FOR_OUTLIERS = 12  # with fewer, no value can be distinguished from the rest
EXTREME_VALUE_SDS = 6.0  # robust sds from the column median, which would distort the first fit
# An outlier is this far from its prediction, on the link scale. Correct values often are too,
# so the error must also be large relative to its column, unless it exceeds CERTAIN_OUTLIER_SDS.
OUTLIER_PREDICTIVE_SDS = 5.0
OUTLIER_COLUMN_SDS = 3.0
CERTAIN_OUTLIER_SDS = 15.0
# (count, fraction) pairs. Outliers that exceed both parts of a pair indicate a wrong model.
MAX_OUTLIERS = ((20, 0.1), (200, 0.02), (1000, 0.005))
MIN_OUTLIER_CLUSTER_SIZE = 3  # jointly extreme rows, which the mixture fits as a component
MIN_VALUES_FOR_SD = 5
MIN_VALUES_FOR_TAILS = 20
ROBUST_CUTOFF_SDS = 3.5  # of the noise, which one correct value in 2,000 exceeds
MAX_OUTLIER_WEIGHT = 0.6  # the robust chain's mean weight of a residual of about 4 sds

# Warm starts
MAX_CHANGED_FRACTION = 0.5  # of the observations used for selection; above it, selection is stale
MAX_NEW_COLUMN_FRACTION = 0.15  # of the observations; the earlier validation does not cover them
MIN_FAMILY_AGREEMENT = 0.8  # of the columns, since a few are always borderline
# Added values have drifted if this count and fraction are DRIFT_SDS from their predictions.
MIN_DRIFT_COUNT = 5
MIN_DRIFT_FRACTION = 0.1
DRIFT_SDS = 2.5
DRIFT_TEST_DRAWS = 100
NEW_ENTITY_EXTREME_SDS = 4.0  # robust sds from the column median, where there is no prediction

# Convergence: bounds on the 95th percentile of the Monte Carlo errors. Each is below the
# documented bound (0.15, 10%, 0.25 and 20%), to allow for the error of its own estimate.
MAX_IMPUTATION_ERROR = 0.11  # in predictive sds
MAX_PREDICTIVE_SD_ERROR = 0.075  # relative
MAX_MEAN_ERROR = 0.2  # in posterior sds
MAX_SD_ERROR = 0.17  # relative
# Floors on posterior sds, since an error in a very precise estimate changes no decision.
MIN_COLUMN_MEAN_SD = 0.5  # in predictive sds
MIN_FITTED_SD = 0.15  # in predictive sds
MIN_SIGMA_SD = 0.15  # relative to σ
# In a large table without row effects, a row mean's sd is about 0.01 predictive sds, and would
# need thousands of costly sweeps.
MIN_ROW_MEAN_SD = 0.03
LARGE_TABLE_OBSERVATIONS = 100_000
MAX_RANK_FOR_SHARED_START = 16  # above it, chains find different weak factors, and average them
MIN_STORED_DRAWS = 160  # this many nearly independent draws reliably meet the bounds above
FAILED_IMPUTATION_ERROR = 0.3  # in predictive sds, at which the chains barely overlap

# The sanity check of the final fit
MAX_PILOT_DISTANCE_SDS = 1.0  # sds of the values; 49 fits of heavy-tailed tables were within 0.6
MAX_BASELINE_DISTANCE_SDS = 2.0  # sds of the values, which a sound fit never averages
MAX_ERROR_RATIO_TO_MEANS = 1.5  # to the error of column means; a heavy tail rarely explains more
FALLBACK_RANK = 8  # too few factors to diverge

# Values that are missing not at random (MNAR)
MNAR_MIN_Z = 4.0  # high, since a false warning costs the user time
MNAR_MIN_SHIFT_SDS = 0.2  # between missing and observed cells; less barely biases imputations

# Exact sums and orders
MIN_ROWS_FOR_SUM = 8
MIN_SUM_AGREEMENT = 0.95  # of the rows, which allows for typos
SUM_TOLERANCE_SDS = 0.05  # of the narrowest column, within which an error is rounding
MIN_ROWS_FOR_ORDER = 30  # so that about 3% of further rows, at most, are expected to violate it
MIN_ORDER_OVERLAP = 0.05  # Columns that overlap less are ordered by their means alone.
MIN_TIES_TO_CLIP = 0.025  # of an order's rows, which a 95% interval's tail could not hold
ORDER_TEST_ALPHA = 1e-4  # the probability of any false order among independent columns

# Extrapolation
MAX_EXTRAPOLATION_FRACTION = 0.5  # of a covariate's range; further out, its effect is unknown
MAX_RANGE_CHECKED_COVARIATES = 50  # with more, one is usually out of range by coincidence
MAX_RADIUS_RATIO = 2.0  # to the largest distance of an observed entity from the centroid

# Reported effects. These exceed 2, since many pairs are tested, and more among single entities.
INTERACTION_MIN_Z = 2.5
ENTITY_INTERACTION_MIN_Z = 3.0
FALSE_DISCOVERY_RATE = 0.1  # among the entities that one covariate is reported to affect

# The verdict
SIGNIFICANT_Z = 2.0  # about the 5% level
# Relative gains in a score: above rounding error, worth reporting, and decisive.
MIN_GAIN = 0.005
SLIGHT_GAIN = 0.03
LARGE_GAIN = 0.15
MIN_ROW_F_RATIO = 2.0  # at which half of the variance of the row means is signal
ROW_TEST_ALPHA = 0.002  # small, so that pure noise is rarely called good
# A sound fit's pilots have fewer observations and draws than it does. In narrow data frames their
# 95% intervals cover about this much, so it is the null hypothesis of the coverage tests.
PILOT_COVERAGE = 0.93
FAIR_COVERAGE = 0.9  # of 95% intervals: twice the nominal miss rate
BAD_COVERAGE = 0.8  # four times
COVERAGE_TEST_ALPHA = 0.002  # small, so that few sound fits get a warning
# An outlier with this multiple of the next smaller error is a typo, and validation omits it.
# Under Student t noise with 2.5 degrees of freedom, 3% of samples have such a largest value.
TYPO_ERROR_RATIO = 4.0
OUTLIER_WARNING_FRACTION = 0.01  # of the observations; more are not just typos
# Fractions of the missing cells, above which validation does not represent them
UNLINKED_WARNING_FRACTION = 0.02
UNOBSERVED_WARNING_FRACTION = 0.2
