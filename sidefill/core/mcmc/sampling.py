"""Start a model's chains, and sample its posterior until they converge."""

from sidefill.core import thresholds
from sidefill.core.data import Observations
from sidefill.core.mcmc.chunks import ChainBatch, ChainRunner
from sidefill.core.mcmc.convergence import ConvergenceMonitor
from sidefill.core.mcmc.run_length import plan_run
from sidefill.core.mcmc.runner import SamplingRun, run_chains
from sidefill.core.models.interface import AdaptedModel, State
from sidefill.core.models.registry import MODELS
from sidefill.core.runtime import RunContext


def sample_posterior(
    context: RunContext, adapted: AdaptedModel, observations: Observations | None = None
) -> SamplingRun:
    """Unless they share a start, chains start from dispersed states, so that they can disagree."""
    data, spec = adapted.data, adapted.spec
    sampler = MODELS[spec.model].create_sampler(context.create_step("sampler"), data, spec)
    chains, batch_size, schedule = plan_run(adapted, sampler.is_compiled)
    initial_state = _get_shared_start(adapted) if batch_size == 1 else None
    if initial_state is not None and spec.warmup is None:
        schedule = schedule._replace(warmup=schedule.warmup // 2)
    batches = []
    for rng in context.create_rng().spawn(chains // batch_size):
        state = sampler.init_state(rng, batch_size) if initial_state is None else initial_state
        batches.append(ChainBatch(state, rng.bit_generator.state))
    monitor = ConvergenceMonitor(context.create_step("questions").create_rng(), data, observations)
    return run_chains(ChainRunner(context, sampler, schedule), batches, monitor)


def _get_shared_start(adapted: AdaptedModel) -> State | None:
    """In a large table of low rank, chains reach the same mode, but take long to get there."""
    data, rank = adapted.data, adapted.spec.rank or 0
    is_large = len(data.observations) >= thresholds.LARGE_TABLE_OBSERVATIONS
    is_unimodal = rank <= thresholds.MAX_RANK_FOR_SHARED_START and not data.is_time_series
    return adapted.state if is_large and is_unimodal else None
