"""What an operator may see of a blinded run's heartbeat."""

from collections.abc import Mapping
from typing import Any

# Each moves as a pulse goes out, and so would show a random delay.
_REVEALING = ("pulses", "last_seq", "last_latency_s", "late_messages")


def unrevealing(health: Mapping[str, Any]) -> dict[str, Any]:
    hidden = _REVEALING if health["blinded"] else ()
    return {name: value for name, value in health.items() if name not in hidden}
