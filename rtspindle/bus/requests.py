"""What a client may ask on the control socket: one JSON object, answered by one.

The answer has `ok`. If that is false, `error` says why. With `run` set, a request is refused by any
other run.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveInt

Text = Annotated[str, Field(max_length=200)]


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    run: Text | None = None


class Simple(_Request):
    """Answered with `health`, a heartbeat as of when the command has taken effect."""

    op: Literal["status", "arm", "disarm"]


class SetThreshold(_Request):
    """Answered likewise."""

    op: Literal["set"]
    key: Text
    value: float


class AddNote(_Request):
    """Answered likewise."""

    op: Literal["note"]
    text: Annotated[str, Field(min_length=1, max_length=4000)]


class Fetch(_Request):
    """Answered with `messages`: those from `first` on that have been logged, up to 500."""

    op: Literal["fetch"]
    topic: Text
    first: PositiveInt
    last: PositiveInt


class Report(BaseModel):
    """What became of a pulse: `fired` on the service's clock, or a `reason`. A test has no `id`."""

    model_config = _Request.model_config

    id: Text | None = None
    fired: Annotated[float, Field(ge=-1e12, le=1e12)] | None = None
    reason: Text | None = None
    duration: Annotated[float, Field(ge=0, le=1e3)] = 0


class CheckIn(_Request):
    """From a stimulus client, at least once a second. Answered with the service's `clock`."""

    op: Literal["check_in"]
    client: Text
    reports: list[Report] = []


Request = Annotated[Simple | SetThreshold | AddNote | Fetch | CheckIn, Field(discriminator="op")]
