"""Run the jobs of four keys while two APIs, three workers and Redis are killed at random.

The processes first share a directory, and then only a SeaweedFS bucket, which is killed too.
"""

import random
import tempfile
import threading
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import cycle, islice

import pandas as pd
from redis import Redis, RedisError

import sidefill
from benchmarks.common import report_table
from harness.cluster import Cluster, fetch_metrics
from harness.jobs import make_dataset_body
from harness.object_store import BUCKET, ObjectStoreServer, build_aws_variables
from harness.processes import Process, signal_all, to_variables

JOB_COUNT = 1000
KEYS = [f"chaos-key-{index}" for index in range(4)]
QUICK_OPTIONS = {"model": "bilinear", "chains": 2, "warmup": 4, "draws": 8}
# One job in 50 runs long enough to save a checkpoint.
OPTION_SETS = [QUICK_OPTIONS | {"seed": seed} for seed in range(1, 50)] + [
    QUICK_OPTIONS | {"seed": 0, "draws": 400}
]
CHECKPOINT_SECONDS = 0.2
# Kills are paced by progress, so their number does not depend on the machine's speed. Each job
# takes three steps: its upload, its creation and its claim.
STEPS_PER_KILL_RANGE = 100, 300
RESULT_TIMEOUT = 300
TABLES = list(make_dataset_body(n=5, q=3).values())


@contextmanager
def kill_at_random(client: Redis, targets: dict[str, list[Process]]) -> Iterator[Counter[str]]:
    """Kill and restart a random process of each kind in turn. Yield the kill counts."""
    rng, kill_counts, is_done = random.Random(0), Counter[str](), threading.Event()

    def count_steps() -> int:
        with suppress(RedisError):
            return int(client.get("sidefill:order") or 0)
        return 0

    def run_killer() -> None:
        kinds, next_kill_step = cycle(targets), rng.randint(*STEPS_PER_KILL_RANGE)
        while not is_done.wait(0.3):
            if count_steps() < next_kill_step:
                continue
            next_kill_step += rng.randint(*STEPS_PER_KILL_RANGE)
            kind = next(kinds)
            target = rng.choice(targets[kind])
            kill_counts[kind] += 1
            if kind == "pool process":
                signal_all(target.list_processes()[1:], "kill")
            else:
                target.kill_tree()
                target.start()

    thread = threading.Thread(target=run_killer)
    thread.start()
    try:
        yield kill_counts
    finally:
        is_done.set()
        thread.join()


def classify_outcome(job: sidefill.Job, expected: pd.DataFrame) -> str:
    try:
        is_identical = job.result(timeout=RESULT_TIMEOUT).fitted().upper.equals(expected)
    except sidefill.FitError as error:
        print(f"Job {job.id}: {error!r}", flush=True)
        return "failed with a reason"
    except (TimeoutError, sidefill.ServiceError) as error:
        print(f"Job {job.id}: {error!r}", flush=True)
        return "lost" if isinstance(error, TimeoutError) else "not served"
    return "identical result" if is_identical else "different result"


def run_client_jobs(client: sidefill.Client, baselines: list[pd.DataFrame]) -> Counter[str]:
    option_sets = islice(cycle(OPTION_SETS), JOB_COUNT // len(KEYS))
    jobs = [client.submit(*TABLES, **options) for options in option_sets]
    outcomes = list(map(classify_outcome, jobs, cycle(baselines)))
    # A deferred job is queued behind its key's other jobs, so wait for it again after them.
    return Counter(
        classify_outcome(job, baseline) if outcome == "lost" else outcome
        for outcome, job, baseline in zip(outcomes, jobs, cycle(baselines))
    )


def measure_outcomes(use_bucket: bool) -> dict[str, float]:
    baselines = [sidefill.fit(*TABLES, **options).fitted().upper for options in OPTION_SETS]
    keys = {"api_key": KEYS[0], "api_keys": ",".join(KEYS[1:])}
    with (
        tempfile.TemporaryDirectory() as directory,
        Cluster(directory, checkpoint_seconds=CHECKPOINT_SECONDS, **keys) as cluster,
    ):
        workers = cluster.workers
        targets = {"pool process": workers, "worker": workers, "api": cluster.apis}
        targets["redis"] = [cluster.broker]
        if use_bucket:
            store = cluster.enter_context(ObjectStoreServer(directory))
            store.create_bucket()
            targets["store"] = [store]
            cluster.env |= build_aws_variables(store.endpoint)
            cluster.env |= to_variables(storage_url=f"s3://{BUCKET}")
        for _ in range(2):
            cluster.add_api()
        for _ in range(3):
            cluster.add_worker(workers=2)
        cluster.wait_until_ready()
        clients = [
            sidefill.Client(api.url, api_key=key, retries=30)
            for key, api in zip(KEYS, cycle(cluster.apis))
        ]
        with (
            kill_at_random(cluster.redis, targets) as kill_counts,
            ThreadPoolExecutor(len(clients)) as pool,
        ):
            outcomes = sum(
                pool.map(partial(run_client_jobs, baselines=baselines), clients), Counter()
            )
        cluster.wait_until_ready()
        return {
            "jobs on record": sum(len(client.jobs(JOB_COUNT)) for client in clients),
            "lost": 0,
            **outcomes,
            **summarize_attempts(cluster),
            **{f"kills of {kind}": count for kind, count in kill_counts.items()},
        }


def summarize_attempts(cluster: Cluster) -> dict[str, float]:
    def list_job_ids(message: str) -> list[str]:
        logs = (worker.read_log_entries(message) for worker in cluster.workers)
        return [entry["job_id"] for entries in logs for entry in entries]

    metrics = fetch_metrics(cluster.apis[0].http)
    ended_count = sum(metrics[name] for name in metrics if name.startswith("sidefill_jobs_ended"))
    succeeded_ids = list_job_ids("job succeeded")
    duplicate_count = len(succeeded_ids) - len(set(succeeded_ids))
    return {
        "finished twice": max(ended_count - JOB_COUNT, duplicate_count),
        "leases expired": metrics["sidefill_lost_leases_total"],
        "resumed from a checkpoint": len(list_job_ids("job resumed")),
    }


def run(arguments: Namespace) -> None:
    outcomes = {"directory": measure_outcomes(False), "bucket": measure_outcomes(True)}
    report_table(pd.DataFrame(outcomes).reset_index(names="outcome"), arguments.out, "chaos")
