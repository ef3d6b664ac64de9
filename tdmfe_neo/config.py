"""What a recorder is set to, and the streams and rates that follow."""

import dataclasses
import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from .errors import InputError
from .support.settings import Settings, brief, ranged

MAX_CHANNELS = 1024
FRAMES_PER_PACKET = 64

ADC_MIN, ADC_MAX = -512, 511
ADC_SPAN_UV = 2.4e6
DAC_MAX = 255
WORD_BITS = 14
# Mode-1 words and decoded voltages both count sixteenths of an ADC code.
COUNTS_PER_CODE = 16
# The loop lets go of a correction this small, and the servo tolerates a mean this small.
SMALL_DAC_STEPS = 2


@dataclass(frozen=True)
class Stream(Settings):
    """One port of a recorder: signed codes of `bits` bits on `num_channels` channels.

    One code is `weight` counts of the voltage; with weight 0 the stream is no part of it. Codes at or
    beyond `rails` are flagged as saturated. A sample is stored every `frames_per_sample` frames; a `held`
    stream is still written and read at the frame rate.
    """

    name: str
    num_channels: int = ranged(dataclasses.MISSING, 1, MAX_CHANNELS)
    bits: int = ranged(dataclasses.MISSING, 2, 32)
    _: KW_ONLY
    weight: int = ranged(1, -(2**24), 2**24)
    rails: tuple[int, int] | None = ranged(None, -(2**31), 2**31 - 1)
    frames_per_sample: int = ranged(1, 1, 65535)
    held: bool = False

    def _check(self) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", self.name) or self.name in ("voltage", "flags"):
            raise InputError(
                f"a stream cannot be named {brief(self.name)}. Use up to 32 lower-case letters, digits "
                "and underscores, other than 'voltage' and 'flags'."
            )


@dataclass(frozen=True)
class DeviceConfig(Settings):
    """Any recorder whose voltage is a weighted sum of its streams.

    `gains_uv` gives the µV of one count on each channel, `shifts` how many frames late each channel is
    sampled, and `delay_s` the time of the first frame. If `bipolar`, each channel's codes are its electrode
    less the one before. `settings` is kept for the record.
    """

    name: str
    frame_rate_hz: float = ranged(dataclasses.MISSING, 1e-3, 1e8)
    streams: tuple[Stream, ...] = dataclasses.field(default=dataclasses.MISSING)  # type: ignore[assignment]
    gains_uv: tuple[float, ...] = ranged(dataclasses.MISSING, 1e-12, 1e12)
    _: KW_ONLY
    shifts: tuple[float, ...] | None = ranged(None, 0, 1)
    delay_s: float = ranged(0.0, -1e3, 1e3)
    bipolar: bool = False
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def num_channels(self) -> int:
        return len(self.gains_uv)

    def _check(self) -> None:
        names = [stream.name for stream in self.streams]
        if not 1 <= len(names) <= 16 or len(set(names)) < len(names):
            raise InputError(f"a device needs 1 to 16 streams with distinct names, found {brief(names)}.")
        if not any(stream.weight for stream in self.streams):
            raise InputError("every stream has weight 0, so there is no voltage. Give one a weight.")
        if self.bipolar and len(set(self.gains_uv)) > 1:
            raise InputError("a bipolar device's channels are summed, so give them all the same gain.")
        if self.shifts is None:
            object.__setattr__(self, "shifts", (0.0,) * self.num_channels)
        counts = {stream.num_channels for stream in self.streams if stream.weight or stream.rails}
        if counts | {len(self.shifts or ())} != {self.num_channels}:
            raise InputError(
                f"gains_uv has {self.num_channels} channels. Give shifts, and every stream with a weight "
                "or rails, as many."
            )
        largest_count = sum(abs(stream.weight) << (stream.bits - 1) for stream in self.streams)
        if largest_count * (self.num_channels if self.bipolar else 1) > 2**31:
            raise InputError("the weighted sum of the streams overflows 32 bits. Lower the weights.")


@dataclass(frozen=True)
class ChipConfig(Settings):
    """The settings of the multiplexed, auto-ranging chip. The defaults are the published chip's.

    Mode-2 sends ADC and correction codes at `channel_rate_hz`; Mode-1 sends decimated words at
    1/`oversampling` of that. `servo_period_words` counts decimated samples in either mode.
    """

    mode: Literal[1, 2] = 2
    sensing: Literal["monopolar", "bipolar"] = "monopolar"
    delta: bool = False
    auto_ranging: bool = True
    _: KW_ONLY
    num_channels: int = ranged(32, 16, 128)
    channel_rate_hz: float = ranged(2.5e6 / 13 / 32, 1000, 50_000)
    oversampling: int = ranged(16, 4, 64)
    gain_db: float = ranged(45.0, 30, 60)
    dac_step_uv: float = ranged(560.0, 100, 2000)
    dead_zone_uv: float = ranged(2500.0, 100, 40_000)
    loop_scale: float = ranged(1 / 32, 1 / 1024, 1)
    servo: bool = True
    servo_period_words: int = ranged(512, 64, 65536)

    @property
    def frame_rate_hz(self) -> float:
        """Frames a second in the file."""
        return self.channel_rate_hz / conversions_per_frame(self)

    @property
    def adc_step_uv(self) -> float:
        """One ADC code at the input."""
        return float(ADC_SPAN_UV / (ADC_MAX - ADC_MIN + 1) / 10 ** (self.gain_db / 20))

    def _check(self) -> None:
        if self.delta and (self.mode, self.sensing) != (1, "monopolar"):
            raise InputError(
                "the chip's delta encoder works in Mode-1 with monopolar sensing only (bipolar sensing "
                "sends differences already). Set delta=False."
            )
        if self.num_channels % 2:
            raise InputError(
                f"num_channels = {self.num_channels} is odd, but the multiplexer has two equal halves. "
                f"The nearest valid value is {self.num_channels + 1}."
            )
        for name, value, exponents in (
            ("oversampling", self.oversampling, range(2, 7)),
            ("loop_scale", self.loop_scale, range(-10, 1)),
            ("servo_period_words", self.servo_period_words, range(6, 17)),
        ):
            nearest = min((2.0**exponent for exponent in exponents), key=lambda valid: abs(valid - value))
            if value != nearest:
                raise InputError(
                    f"{name} = {value:g} is not a power of two, and the chip only shifts bits. "
                    f"The nearest valid value is {nearest:.10g}."
                )
        if not dac_step_in_codes(self) <= dead_zone_in_codes(self) < ADC_MAX:
            raise InputError(
                f"dead_zone_uv = {self.dead_zone_uv:g} must lie between one DAC step "
                f"({self.dac_step_uv:g} µV) and the ADC's range ({(ADC_MAX - 1) * self.adc_step_uv:.0f} µV)."
            )
        loop_gain = self.loop_scale * dac_step_in_codes(self)
        largest_swing_codes = ADC_MAX - dead_zone_in_codes(self)
        if self.auto_ranging and loop_gain * largest_swing_codes >= 2 * ADC_MAX:
            raise InputError(
                f"loop_scale = {self.loop_scale:g} throws the input from one rail to the other, so the loop "
                f"would never settle. Use {self.loop_scale / 2:g} or less."
            )


def describe_chip(chip: ChipConfig, with_servo: bool = False) -> DeviceConfig:
    """The chip's streams and timing. Its voltage comes from `codec`, not from the weights."""
    channels, inputs_per_frame = chip.num_channels, conversions_per_frame(chip)
    if chip.mode == 2:
        streams = [Stream("adc", channels, 10, weight=COUNTS_PER_CODE), Stream("arl", channels, 9, weight=0)]
    else:
        streams = [Stream("words", channels, WORD_BITS)]
    if with_servo:
        streams.append(Stream("servo", channels, 9, weight=0, frames_per_sample=FRAMES_PER_PACKET, held=True))
    return DeviceConfig(
        "tdm32",
        chip.frame_rate_hz,
        tuple(streams),
        (chip.adc_step_uv / COUNTS_PER_CODE,) * channels,
        shifts=tuple(slot / channels / inputs_per_frame for slot in range(channels)),
        delay_s=(inputs_per_frame - 1) / chip.channel_rate_hz,
        bipolar=chip.sensing == "bipolar",
    )


# These are functions, not properties, since a property of a public class would be public for good.


def sent_bits_per_s(device: DeviceConfig) -> float:
    """What the recorder sends, without the container."""
    sent = [stream for stream in device.streams if not stream.held]
    return device.frame_rate_hz * sum(s.bits * s.num_channels / s.frames_per_sample for s in sent)


def conversions_per_frame(chip: ChipConfig) -> int:
    """How many of a channel's conversions make one frame of output."""
    return chip.oversampling if chip.mode == 1 else 1


def dead_zone_in_codes(chip: ChipConfig) -> int:
    """The size of ADC code up to which the auto-ranging loop rests."""
    return round(chip.dead_zone_uv / chip.adc_step_uv)


def dac_step_in_codes(chip: ChipConfig) -> float:
    """The ADC codes that one nominal step of the DAC subtracts."""
    return chip.dac_step_uv / chip.adc_step_uv


def loop_divisor(chip: ChipConfig) -> int:
    """The loop moves the DAC by the ADC's code over this."""
    return round(1 / chip.loop_scale)
