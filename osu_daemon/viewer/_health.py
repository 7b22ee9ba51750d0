"""The health strip."""

from osu_daemon.viewer._style import chip
from osu_daemon.wire._messages import Status

_DAEMON_SECONDS = 3.5
_INSTRUMENT_SECONDS = 5.0


def health(status: Status | None, unheard: float, unmeasured: float, rate: float) -> str:
    """`unheard` and `unmeasured` are the seconds of the daemon's and the instrument's silence."""
    if status is None:
        return chip("Waiting for the daemon. Start `osu serve`.", "warn")
    chips = []
    measuring = status.state in ("warming_up", "running")
    if status.state == "stopped" or unheard > _DAEMON_SECONDS:
        chips.append(chip(f"The daemon has been silent for {_spell(unheard)}", "bad"))
    elif status.state == "idle":
        return chip("The daemon is ready. Waiting for the instrument.", "warn") + _alarms(status)
    elif measuring and unmeasured > _INSTRUMENT_SECONDS:
        chips.append(chip(f"The instrument has been silent for {_spell(unmeasured)}", "warn"))
    else:
        tone = "bad" if status.state == "failed" else "good"
        chips.append(chip(status.state.replace("_", " "), tone))
        if measuring:
            chips.append(chip(f"{rate:,.0f} /s" if rate >= 10 else f"{rate:.2g} /s"))
    chips.append(chip(f"{status.processed:,} spectra"))
    if status.latency_p99_ms is not None:
        times = f"latency {status.latency_p50_ms:.2f} ms, p99 {status.latency_p99_ms:,.1f}"
        late = status.latency_p99_ms > status.budget_ms
        chips.append(chip(f"{times} (budget {status.budget_ms:g})", "warn" if late else "plain"))
    for name in ("missing", "rejected", "spikes", "saturated", "degraded"):
        count = getattr(status, name)
        if count or name in ("missing", "rejected", "spikes"):
            chips.append(
                chip(f"{count:,} {name}", "warn" if count and name != "spikes" else "plain")
            )
    chips.append(chip("settled", "good") if status.settled else chip("not settled"))
    return "".join(chips) + _alarms(status)


def _alarms(status: Status) -> str:
    alarms = chip("the data hold more than K", "warn") if status.too_few_components else ""
    if status.storage_error:
        alarms += chip(status.storage_error, "bad")
    if status.last_error and (status.state in ("idle", "failed") or status.rejected):
        alarms += chip(status.last_error, "warn")
    return alarms


def _spell(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
