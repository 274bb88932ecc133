"""`status --metrics`: the numbers of the JSON, in Prometheus's text format."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fusefs.common.failures import printable

# By member of the JSON: the metric's name, and its help.
_METRICS = {
    "last_commit_time": ("last_commit_timestamp_seconds", "When the mount last committed."),
    "last_contact_time": ("last_contact_timestamp_seconds", "When its store last answered."),
    "oldest_uncommitted_seconds": ("oldest_uncommitted_seconds", "Age of the oldest change."),
    "uncommitted_entries": ("uncommitted_entries", "Entries with uncommitted changes."),
    "uncommitted_bytes": ("uncommitted_bytes", "New bytes in those entries."),
    "spool_bytes": ("spool_bytes", "The room that the spool takes."),
    "memory_bytes": ("memory_bytes", "What caches and read-ahead hold."),
    "memory_limit_bytes": ("memory_limit_bytes", "The most that they may hold."),
    "cache_hits": ("cache_hits_total", "Reads that a cache answered."),
    "cache_misses": ("cache_misses_total", "Reads that no cache answered."),
    "bucket_requests": ("bucket_requests_total", "Requests to buckets and web servers."),
    "bucket_bytes_sent": ("bucket_sent_bytes_total", "Bytes of objects sent."),
    "bucket_bytes_received": ("bucket_received_bytes_total", "Bytes of objects received."),
}


class _Mounts(Collector):
    def __init__(self, mounts: list[dict[str, Any]]) -> None:
        self._mounts = mounts

    def collect(self) -> Iterator[Metric]:
        yield self._metric("up", "up", "1 if the mount's daemon answers.")
        yield self._metric("healthy", "healthy", "1 if 'status --check' finds nothing.")
        for member, (name, text) in _METRICS.items():
            yield self._metric(member, name, text)

    def _metric(self, member: str, name: str, text: str) -> Metric:
        family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        metric = family(f"fusefs_{name}", text, labels=["mount_point"])
        # Two daemons have one point while the older is still committing, but a series is unique.
        for point, each in {each["mount_point"]: each for each in self._mounts}.items():
            if each.get(member) is not None:
                metric.add_metric([printable(point)], each[member])
        return metric


def metrics(report: dict[str, Any]) -> str:
    mounts = [each | {"up": 1, "healthy": int(not each["problems"])} for each in report["mounts"]]
    mounts.sort(key=lambda each: each["healthy"], reverse=True)
    mounts += (each | {"up": 0, "healthy": 0} for each in report["not_answering"])
    registry = CollectorRegistry()
    registry.register(_Mounts(mounts))
    return generate_latest(registry).decode()
