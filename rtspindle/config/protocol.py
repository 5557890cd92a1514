"""Settings for stimulation: a cue, a timing rule, a pulse train, and its conditions and limits."""

from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from rtspindle.config.base import Band, Names, Settings, listed

MAX_PROTOCOL_CHANNELS = 64

CueName = Literal["wave", "trough", "spindle", "spindle_end", "downstate", "theta_burst"]
KnownStage = Literal["wake", "n2", "n3", "nrem", "rem"]
Delay = Annotated[float, Field(ge=0, le=3600)]


class Train(Settings):
    """The pulses that one cue brings about."""

    pulses: PositiveInt = Field(1, le=1000, description="How many pulses a train has.")
    duration_s: PositiveFloat = Field(
        0.05, le=10, description="Of each pulse. A longer sound file is cut."
    )
    interval_s: PositiveFloat = Field(1, le=60, description="From one pulse's onset to the next.")

    @property
    def length_s(self) -> float:
        return (self.pulses - 1) * self.interval_s + self.duration_s

    @model_validator(mode="after")
    def _pulses_are_apart(self) -> Self:
        if self.pulses > 1 and self.interval_s <= self.duration_s:
            raise ValueError("interval_s must be longer than duration_s")
        return self


class Level(Settings):
    """The volume, as a share of the output's full scale. A closed gate resets it to the start."""

    start: float = Field(
        1, gt=0, le=1, description="The first train's volume. 1 is the output's full scale."
    )
    step: float = Field(0, ge=0, le=1, description="Added to the volume after each active train.")
    ceiling: float = Field(
        1, gt=0, le=1, description="The highest volume. A run can lower it, but never pass it."
    )


class Conditions(Settings):
    """Controls. Shares are drawn from the seed, and balanced within every 20 trains."""

    sham_share: float = Field(
        0, ge=0, le=1, description="The share of trains that are only marked."
    )
    random_share: float = Field(
        0, ge=0, le=1, description="The share of trains that come after a random delay."
    )
    random_delay_s: tuple[Delay, Delay] = Field((0.5, 1.0), description="The range of that delay.")
    blocks_s: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="[on, off], in turn from the window's start. Off blocks are sham."
    )
    first_block: Literal["on", "off", "random"] = Field(
        "on", description="Which comes first. A random one follows from the seed."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sham_share + self.random_share > 1 + 1e-9:
            raise ValueError("sham_share and random_share add up to more than 1")
        if self.random_delay_s[0] > self.random_delay_s[1]:
            raise ValueError("random_delay_s is [shortest, longest]")
        return self


class Protocol(Settings):
    """When to stimulate. Choose one with --protocol; there is none by default."""

    name: str = Field(description="The protocol's name.")
    cue: CueName = Field(description="A predicted wave, a trough, a trigger, or a spindle's end.")
    channels: Names = Field(
        (), max_length=MAX_PROTOCOL_CHANNELS, description="Whose cues count. Waves use their mean."
    )
    stages: Annotated[tuple[KnownStage, ...], BeforeValidator(listed)] = Field(
        (), description="Stimulate only in these stages. `nrem` includes `n2` and `n3`."
    )
    phase_deg: float | None = Field(
        None,
        ge=-360,
        le=360,
        description="The phase to hit: 0 is the positive peak, 180 the trough.",
    )
    band_hz: Band | None = Field(None, description="Of the wave. For an event, its detector's.")
    min_amplitude_uv: NonNegativeFloat = Field(0, description="The least size of a wave or trough.")
    min_centile: float = Field(
        0, ge=0, lt=1, description="A predicted wave must be larger than this share of NREM's."
    )
    confidence: NonNegativeFloat = Field(
        1.6, description="A predicted wave must be this many times the prediction's RMS error."
    )
    deepest_in_s: float = Field(
        0, ge=0, le=10, description="A trough must be the deepest this long."
    )
    delay_s: Delay | Literal["trough_to_peak"] = Field(
        0, description="From the cue to the first pulse; or the calibration's trough_to_peak_s."
    )
    output_delay_s: float = Field(
        0,
        ge=0,
        le=0.5,
        description="From the client's firing to the stimulus reaching the subject.",
    )
    tolerance_s: PositiveFloat = Field(0.02, le=60, description="A client drops a pulse any later.")
    train: Train = Train()
    level: Level = Level()
    conditions: Conditions = Conditions()
    blinded: bool = Field(False, description="Keep the conditions out of all that is displayed.")
    refractory_s: NonNegativeFloat = Field(2.5, description="From a train's end to the next one.")
    blank_s: NonNegativeFloat = Field(
        0.3, description="During a pulse and this long after, no cue counts."
    )
    max_per_minute: PositiveInt = Field(
        30, le=6000, description="Trains in any 60 s, sham ones included."
    )
    max_per_night: PositiveInt | None = Field(None, description="Trains in the run, likewise.")
    window_s: tuple[NonNegativeFloat, PositiveFloat] | None = Field(
        None, description="[from, until], in seconds from the first sample."
    )
    after_gap_s: NonNegativeFloat = Field(5, description="Nothing for this long after a gap.")
    after_emg_s: NonNegativeFloat = Field(0, description="Nor during high EMG and this long after.")

    @property
    def event(self) -> str | None:
        """The detector that the cue comes from."""
        return None if self.cue in ("wave", "trough") else self.cue.removesuffix("_end")

    def allows(self, stage: str) -> bool:
        """Whether `stages` leaves a stage to the gate."""
        within_nrem = stage in ("n2", "n3") and "nrem" in self.stages
        return not self.stages or stage in self.stages or within_nrem

    @model_validator(mode="after")
    def _every_setting_applies(self) -> Self:
        aims = self.phase_deg is not None
        problems = {
            "a wave needs phase_deg": self.cue == "wave" and not aims,
            "a wave or a trough needs band_hz": not self.event and not self.band_hz,
            f"phase_deg has no effect on a {self.cue}": aims
            and self.cue in ("trough", "spindle_end"),
            "delay_s would spoil phase_deg; set one or the other": aims
            and self.delay_s != 0
            and not (self.cue == "wave" and self.phase_deg == 180),
            "min_centile has no effect without phase_deg": bool(self.min_centile and not aims),
            "band_hz and min_amplitude_uv have no effect without phase_deg": bool(
                self.event and not aims and (self.band_hz or self.min_amplitude_uv)
            ),
            "deepest_in_s and trough_to_peak are for a trough": self.cue != "trough"
            and bool(self.deepest_in_s or self.delay_s == "trough_to_peak"),
            "window_s is [from, until]": bool(
                self.window_s and self.window_s[0] >= self.window_s[1]
            ),
        }
        if problem := next((text for text, holds in problems.items() if holds), None):
            raise ValueError(problem)
        return self
