"""Prometheus metrics, kept from the messages that the daemon publishes."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, start_http_server

from osu_daemon.wire._codec import WireError
from osu_daemon.wire._messages import Concentrations, Message, Status

_COUNTED = ("received", "processed", "rejected", "missing", "duplicates", "over_budget", "degraded")
_BUCKETS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 1.0, 10.0)


class Metrics:
    """Unlike the counts in `status`, these counters run on from one run to the next."""

    def __init__(self, host: str, port: int) -> None:
        registry = CollectorRegistry()
        self._counters = {
            name: Counter(f"osu_spectra_{name}", f"Spectra: {name}", registry=registry)
            for name in _COUNTED
        }
        self._backlog = Gauge("osu_backlog", "Spectra not yet answered", registry=registry)
        self._storing = Gauge("osu_storing", "1 while the journal is written", registry=registry)
        self._latency = Histogram(
            "osu_latency_seconds", "Receipt to publication", buckets=_BUCKETS, registry=registry
        )
        self._run: int | None = None
        self._seen = dict.fromkeys(_COUNTED, 0)
        try:
            self._server, _ = start_http_server(port, host, registry)
        except OSError as error:
            raise WireError(
                f"cannot serve metrics on {host}:{port} ({error.strerror}); pick another port"
            ) from None
        self.port = self._server.server_port

    def observe(self, message: Message) -> None:
        if isinstance(message, Concentrations):
            if not {"warmup", "recovered"}.intersection(message.flags):
                self._latency.observe(message.latency_ms / 1000)
        elif isinstance(message, Status):
            if self._run not in (None, message.run_number):
                self._seen = dict.fromkeys(_COUNTED, 0)
            self._run = message.run_number
            for name, counter in self._counters.items():
                count = max(getattr(message, name), self._seen[name])
                counter.inc(count - self._seen[name])
                self._seen[name] = count
            self._backlog.set(message.backlog)
            self._storing.set(message.storing)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
