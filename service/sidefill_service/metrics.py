"""Prometheus metrics. They are read from Redis, so every API process reports the same values."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

_GAUGES = {
    "queued": ("sidefill_queue_depth", "Jobs waiting for a worker."),
    "running": ("sidefill_running_jobs", "Jobs that a worker has leased."),
    "workers": ("sidefill_live_workers", "Healthy worker processes."),
}
_BUCKET_EXPONENTS = range(-1, 16)
_BUCKET_PREFIX = "under:"  # The counter under:N counts durations in (2 ** (N - 1), 2 ** N].


@dataclass(frozen=True)
class MetricsCollector:
    counters: dict[str, float]

    def collect(self) -> Iterator[Metric]:
        for counter, (name, description) in _GAUGES.items():
            yield GaugeMetricFamily(name, description, self.counters[counter])
        ended = CounterMetricFamily("sidefill_jobs_ended", "Jobs by outcome.", labels=["status"])
        for status in ("succeeded", "failed", "cancelled"):
            ended.add_metric([status], self.counters.get(status, 0))
        yield ended
        lost_count = self.counters.get("lost_leases", 0)
        yield CounterMetricFamily("sidefill_lost_leases", "Leases that expired.", lost_count)
        yield self._build_duration_histogram()

    def _build_duration_histogram(self) -> Metric:
        counts = {
            int(name.removeprefix(_BUCKET_PREFIX)): count
            for name, count in self.counters.items()
            if name.startswith(_BUCKET_PREFIX)
        }
        buckets = [
            (str(2.0**bound), sum(count for exponent, count in counts.items() if exponent <= bound))
            for bound in _BUCKET_EXPONENTS
        ]
        return HistogramMetricFamily(
            "sidefill_job_duration_seconds",
            "Run time of jobs that succeeded.",
            buckets=[*buckets, ("+Inf", sum(counts.values()))],
            sum_value=self.counters.get("seconds", 0),
        )
