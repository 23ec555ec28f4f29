"""Other packages' predictors, with one signature. Y and the covariates are standardized."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.real_sets import impute_column_means
from sidefill.core.arrays import Array
from sidefill.core.data import Observations, Problem
from sidefill.core.preprocessing.column_scaler import ColumnScaler

Peer = Callable[[Problem, Observations, int], Array]
RANKS = (4, 8, 16, 32)
# Above this many observations, SMURFF gets two ranks and myFM is too slow. Ten entries of the
# covariates count as one.
LARGE_PROBLEM_RANKS, MAX_SMALL_SIZE = (8, 16), 12_000
MAX_FOREST_CELLS = 200_000
BURN_IN, SAMPLE_COUNT = 200, 800


def create_smurff_session(
    problem: Problem, test: Observations, rank: int, burn_in: int, samples: int, seed: int = 1
) -> Any:
    import smurff

    def to_coo(cells: Observations) -> Any:
        return sparse.coo_matrix((cells.values, (cells.rows, cells.columns)), cells.shape)

    covariate_matrices = (problem.x, problem.z)
    session = smurff.TrainSession(
        priors=["normal" if covariates is None else "macau" for covariates in covariate_matrices],
        num_latent=rank,
        burnin=burn_in,
        nsamples=samples,
        num_threads=1,
        seed=seed,
        verbose=0,
    )
    session.addTrainAndTest(
        to_coo(problem.observations), to_coo(test), smurff.AdaptiveNoise(1.0, 1e4)
    )
    for mode, covariates in enumerate(covariate_matrices):
        if covariates is not None:
            session.addSideInfo(mode, np.asfortranarray(covariates), direct=True)
    session.init()
    return session


def run_smurff(problem: Problem, test: Observations, rank: int) -> Array:
    session = create_smurff_session(problem, test, rank, BURN_IN, SAMPLE_COUNT)
    while session.step():
        pass
    predictions = {tuple(cell.coords): cell.pred_avg for cell in session.getTestPredictions()}
    return np.array([predictions[cell] for cell in zip(test.rows, test.columns, strict=True)])


def run_myfm(problem: Problem, test: Observations, rank: int) -> Array:
    import myfm

    blocks, groups = [], []
    for size, covariates in zip(test.shape, (problem.x, problem.z), strict=True):
        parts = [sparse.eye(size), *([] if covariates is None else [sparse.csr_matrix(covariates)])]
        blocks.append(sparse.hstack(parts, format="csr"))
        groups += [part.shape[1] for part in parts]

    def build_relations(cells: Observations) -> list[Any]:
        indices = (cells.rows, cells.columns)
        return [myfm.RelationBlock(i.tolist(), b) for i, b in zip(indices, blocks, strict=True)]

    observations, model = problem.observations, myfm.MyFMRegressor(rank=rank, random_seed=1)
    sweeps = {"n_iter": BURN_IN + SAMPLE_COUNT, "n_kept_samples": SAMPLE_COUNT}
    with redirect_stderr(io.StringIO()):  # its progress bar
        model.fit(
            None,
            observations.values,
            build_relations(observations),
            group_shapes=groups,
            **sweeps,
            callback=lambda *_: (False, None),
        )
    return np.asarray(model.predict(None, build_relations(test)))


def run_forest(problem: Problem, test: Observations, tree_count: int) -> Array:
    """Approximate missForest with scikit-learn. The samples are along Y's longer axis."""
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    observations, covariates = problem.observations.pool_replicates()[0], problem.x
    y, cells = np.full(observations.shape, np.nan), (test.rows, test.columns)
    y[observations.rows, observations.columns] = observations.values
    if len(y) < 0.5 * y.shape[1]:
        y, cells, covariates = y.T, cells[::-1], problem.z
    forest = ExtraTreesRegressor(tree_count, max_features=1 / 3, min_samples_leaf=2, random_state=0)
    imputer = IterativeImputer(forest, max_iter=4, skip_complete=True, keep_empty_features=True)
    with warnings.catch_warnings(action="ignore"):  # ConvergenceWarning
        return imputer.fit_transform(y if covariates is None else np.hstack([y, covariates]))[cells]


def run_column_means(problem: Problem, test: Observations, _: int) -> Array:
    return ColumnScaler.from_observations(problem.observations)[0][test.columns]


def iterate_peer_predictions(
    problem: Problem, test: Observations, scale_by_column: bool
) -> Iterator[tuple[str, Array]]:
    """Yield each peer's name and predictions, once for each of its settings."""
    observations, q = problem.observations, test.shape[1]
    center, sd = np.full(q, observations.values.mean()), np.full(q, observations.values.std())
    if scale_by_column:
        center, sd = ColumnScaler.from_observations(observations)
    scaled_training, scaled_test = (
        Observations(c.rows, c.columns, (c.values - center[c.columns]) / sd[c.columns], c.shape)
        for c in (observations, test)
    )
    scaled = Problem(
        scaled_training, standardize_covariates(problem.x), standardize_covariates(problem.z)
    )
    covariate_sizes = (
        covariates.size / 10 for covariates in (problem.x, problem.z) if covariates is not None
    )
    is_small = len(observations) + sum(covariate_sizes) < MAX_SMALL_SIZE
    ranks = RANKS if is_small else LARGE_PROBLEM_RANKS
    peers: dict[str, tuple[Peer, tuple[int, ...]]] = {
        "smurff": (run_smurff, ranks),
        "myfm": (run_myfm, ranks if is_small else ()),
        "forest": (run_forest, (50,) if observations.shape[0] * q <= MAX_FOREST_CELLS else ()),
        "column_means": (run_column_means, (0,)),
    }
    for name, (peer, settings) in peers.items():
        for setting in settings:
            yield name, center[test.columns] + sd[test.columns] * peer(scaled, scaled_test, setting)


def standardize_covariates(covariates: Array | None) -> Array | None:
    if covariates is None:
        return None
    covariates = impute_column_means(covariates)
    varying = covariates[:, covariates.std(axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0) / np.sqrt(varying.shape[1])
