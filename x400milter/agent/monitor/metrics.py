"""Metrics for Prometheus."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from x400milter.agent.admin.status import Status

# Present from the start, so that a rate sees their first increase.
_EVENTS = ("queued", "transferred", "delivered", "deferred", "failed", "refused", "set aside")


class _Gateway(Collector):
    def __init__(self, status: Status, events: Mapping[str, int]) -> None:
        self._status, self._events = status, events

    def collect(self) -> Iterator[Metric]:
        status, now = self._status, datetime.now(UTC)
        yield GaugeMetricFamily("x400milter_healthy", "1 if the health check passes.", not status.problems)
        yield GaugeMetricFamily("x400milter_engines", "Engine workers that take deliveries.", status.engines)
        yield GaugeMetricFamily("x400milter_silent", "1 if this node keeps radio silence.", status.silent)
        yield GaugeMetricFamily(
            "x400milter_warnings", "The warnings that `status` gives.", len(status.warnings)
        )
        silent = GaugeMetricFamily(
            "x400milter_peer_silent", "1 if the peer or this node keeps radio silence.", labels=["peer"]
        )
        down = GaugeMetricFamily("x400milter_peer_down", "1 if the last attempt failed.", labels=["peer"])
        refused = GaugeMetricFamily(
            "x400milter_peer_refused", "1 if its last call was turned away.", labels=["peer"]
        )
        depth = GaugeMetricFamily(
            "x400milter_queue_messages", "Messages in the queue.", labels=["peer", "state"]
        )
        age = GaugeMetricFamily(
            "x400milter_queue_oldest_seconds", "Age of the oldest queued.", labels=["peer"]
        )
        overdue = GaugeMetricFamily(
            "x400milter_overdue_messages", "Messages whose report or receipt is overdue.", labels=["peer"]
        )
        expiry = GaugeMetricFamily(
            "x400milter_certificate_expiry_seconds",
            "Until the first in the file expires.",
            labels=["setting"],
        )
        for certificate in status.certificates:
            expiry.add_metric([certificate.setting], (certificate.expires - now).total_seconds())
        for peer in status.peers:
            overdue.add_metric([peer.peer], peer.overdue)
            down.add_metric([peer.peer], peer.state == "down")
            refused.add_metric([peer.peer], peer.state == "refused")
            silent.add_metric([peer.peer], peer.state == "silent")
            age.add_metric([peer.peer], max((now - (peer.oldest or now)).total_seconds(), 0))
            for state in ("queued", "held", "aside"):
                depth.add_metric([peer.peer, state], getattr(peer, state))
        events = CounterMetricFamily(
            "x400milter_recipients", "Events in recipients' histories.", labels=["event"]
        )
        for event, count in {**dict.fromkeys(_EVENTS, 0), **self._events}.items():
            events.add_metric([event], count)
        yield from (down, refused, silent, depth, age, overdue, expiry, events)


def exposition(status: Status, events: Mapping[str, int]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Gateway(status, events))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
