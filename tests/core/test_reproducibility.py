"""A seeded fit is independent of the core count, and of resuming from a checkpoint."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sidefill.core.config import FamilySpec, LikelihoodSpec, ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.mcmc import pilot
from sidefill.core.mcmc.draw_buffer import DrawBuffer
from sidefill.core.models.latent.adaptation import adapt_model
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext, StepCache
from sidefill.fitting import checkpoint, clock
from sidefill.fitting.checkpoint import Checkpoint
from sidefill.fitting.clock import CheckpointPolicy
from sidefill.fitting.run import fit_dataset
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.options import FitOptions
from sidefill.serialization import archive
from sidefill.serialization.posterior_codec import encode_posterior
from tests.core.frames import mask_at_random, simulate_birds

SHORT = {"warmup": 30, "draws": 100}
CASES = {
    "auto": {"draws": 300},
    "until converged": {"model": "bilinear", "warmup": 0, "chains": 2},
    "mala": {"method": "mala", **SHORT},
    "unpreconditioned": {"precondition": False, **SHORT},
    "theory": {"tuning": "theory", **SHORT},
    "fixed rank": {"family": "positive", "column_scales": "shared", "rank": 3, **SHORT},
    "mixture": {"model": "mixture", "chains": 2, "warmup": 10, "draws": 30},
}


@pytest.fixture(scope="module")
def dataset():
    """Skewed, with a nonlinear effect and an outlier, so that every step of a fit runs."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(120, 2)), rng.normal(size=(2, 16))
    y = np.exp(0.4 * np.sin(2 * x) @ z + rng.normal(0, 0.1, (120, 16)))
    y[rng.random(y.shape) < 0.15], y[3, 3] = np.nan, 900
    return read_dataset(y, x, z)


def fit_and_encode(dataset, options, policy=None, report=lambda _: None):
    fit = fit_dataset(dataset, FitOptions(seed=3, **options), report, policy)
    arrays = {
        name: part.tobytes()
        for name, part in encode_posterior(fit.predictive._posterior)[1].items()
    }
    return fit.facts.model_dump(), arrays


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_fit_resumed_from_any_checkpoint_is_identical(dataset, case, tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "count_usable_cores", lambda: 3)
    monkeypatch.setattr(clock, "_MAX_CHECKPOINT_TIME_FRACTION", np.inf)
    monkeypatch.setattr(pilot, "_PARALLEL_PILOT_SIZES", (0, np.inf))
    saved, path, rng = [], tmp_path / "checkpoint", np.random.default_rng(0)
    if case == "mixture":
        dataset = read_dataset(mask_at_random(rng, simulate_birds(rng, 80)))
    expected = fit_and_encode(dataset, CASES[case], CheckpointPolicy(saved.append, 0))
    monkeypatch.setattr(clock, "count_usable_cores", lambda: 1)
    by_step = {list(item.steps)[-1][:14]: item for item in saved}
    for stop in [saved[len(saved) // 2], *list(by_step.values())[-2:]]:
        with path.open("wb") as file:
            stop.write(file)
        later = []
        resumed = fit_and_encode(
            dataset, CASES[case], CheckpointPolicy(later.append, 0, Checkpoint.read(path))
        )
        assert resumed == expected
    assert len(later) < 2 < len(saved)


@pytest.mark.slow
def test_fit_warm_start_resumed_from_checkpoint_is_identical(dataset, monkeypatch):
    monkeypatch.setattr(clock, "_MAX_CHECKPOINT_TIME_FRACTION", np.inf)
    keep, options = dataset.problem.observations.rows < 110, FitOptions(seed=3, **SHORT)
    part = replace(dataset, problem=dataset.problem.select_subset(keep))
    previous, saved = fit_dataset(part, options, lambda _: None), []
    expected = fit_dataset(
        dataset, options, lambda _: None, CheckpointPolicy(saved.append, 0), previous
    )
    for stop in (saved[0], saved[-1]):
        resumed = fit_dataset(
            dataset, options, lambda _: None, CheckpointPolicy(list, 1e9, stop), previous
        )
        assert resumed.facts == expected.facts and resumed.facts.continued


@pytest.mark.slow
def test_fit_seed_changes_draws_but_not_selection(dataset):
    options = (FitOptions(seed=seed, **SHORT) for seed in (1, 2))
    first, second = (fit_dataset(dataset, item, lambda _: None).facts for item in options)
    assert first.trials == second.trials and len(first.trials) > 1
    assert (first.rank_cap, first.n_suspects) == (second.rank_cap, second.n_suspects)
    assert first.sigma != second.sigma


@pytest.mark.slow
def test_adaptation_resumed_from_each_round_is_identical():
    rng = np.random.default_rng(0)
    y = np.exp(
        rng.normal(size=(200, 22)) @ rng.normal(0, 0.2, (22, 60)) + rng.normal(0, 0.05, (200, 60))
    )
    spec, rounds = ModelSpec(likelihood=LikelihoodSpec(FamilySpec("positive"))), {}
    data = build_model_data(Problem(Observations.from_matrix(y)), spec)
    context = RunContext(
        on_progress=lambda *_: rounds.setdefault(
            context.checkpoint.write_count, StepCache(context.checkpoint)
        )
    )
    expected = adapt_model(context, data, spec).state.sigma
    assert len(rounds) > 6
    for steps in rounds.values():
        assert adapt_model(RunContext(checkpoint=steps), data, spec).state.sigma == expected


def test_checkpoint_read_corrupt_or_other_build_returns_none(tmp_path, monkeypatch):
    path, steps = tmp_path / "checkpoint", {"/run": DrawBuffer(4, 1, ({"a": np.ones((2, 500))},))}
    assert Checkpoint.read(path) is None
    with path.open("wb") as file:
        Checkpoint(steps, 7).write(file)
    content = path.read_bytes()
    assert Checkpoint.read(path).steps["/run"].blocks[0]["a"].sum() == 1000
    for damaged in (b"", content[:-40], content[:3000] + b"\x01" + content[3001:]):
        path.write_bytes(damaged)
        assert Checkpoint.read(path) is None
    call = ["record", "pathlib", "Path", ["dict"]]
    with path.open("wb") as file:
        meta = {"build": checkpoint._get_build_id(), "value": ["tuple", call, 1]}
        archive.write(file, "checkpoint", meta, {})
    assert Checkpoint.read(path) is None
    path.write_bytes(content)
    monkeypatch.setattr(np, "__version__", "2.0.0")
    assert Checkpoint.read(path) is None


def test_draw_buffer_uneven_chunks_keep_constant_stride():
    buffer, done = DrawBuffer(20), 0
    for target in (13, 26, 100, 171):
        buffer = buffer.thin_to_fit(target)
        for chunk in np.array_split(np.arange(done, target), 4):
            buffer = buffer.append_draws([[{"sweep": chunk[buffer.mask_stored(chunk)][None]}]] * 2)
        done = target
    assert (
        np.hstack([block["sweep"] for block in buffer.blocks]).tolist() == [[*range(0, 171, 9)]] * 2
    )


def test_map_items_error_cancels_other_items():
    def run_item(context, item):
        while item == "endless":
            context.report_progress("working")
        raise KeyError(item)

    with pytest.raises(KeyError, match="faulty"):
        RunContext(cores=2).map_items(run_item, ["endless", "faulty"])


@pytest.mark.slow
def test_concurrent_fits_are_identical_and_restore_blas_threads(dataset):
    """The first fit ends while the second is still running."""
    options, during = {"rank": 3, "draws": 20, "warmup": 20}, []
    first_started, second_started = threading.Event(), threading.Event()

    def get_blas_thread_counts():
        return {item["num_threads"] for item in threadpool_info() if item["user_api"] == "blas"}

    def report_first(_):
        first_started.set()
        assert second_started.wait(120)

    def report_second(_):
        second_started.set()
        first.result()
        during.extend(get_blas_thread_counts())

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        first = pool.submit(fit_and_encode, dataset, options, report=report_first)
        assert first_started.wait(120)
        second = fit_and_encode(dataset, options, report=report_second)
        assert set(during) == {1} and get_blas_thread_counts() == {2}
    assert first.result() == second == fit_and_encode(dataset, options)
