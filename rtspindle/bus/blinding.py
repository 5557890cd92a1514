"""What an operator may see of a blinded run's heartbeat."""

from collections.abc import Mapping
from typing import Any

# Each moves as a pulse goes out, and so would show a random delay.
_REVEALING = ("pulses", "last_seq", "last_latency_s", "late_messages", "delivery")
_PLAIN_REASONS = ("disarmed", "gap", "bad_channel", "gate_closed", "other_stage", "outside_window")


def unrevealing(health: Mapping[str, Any]) -> dict[str, Any]:
    hidden = _REVEALING if health["blinded"] else ()
    return {name: value for name, value in health.items() if name not in hidden}


def unrevealing_reason(reason: str | None) -> str | None:
    """Of why a request was withheld. Other reasons would show a pulse, or an uncued stimulus."""
    return reason if reason in _PLAIN_REASONS else None
