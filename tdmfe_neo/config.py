"""What a recorder is set to, and the streams and rates that follow."""

import dataclasses
import math
import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from .errors import InputError
from .support.settings import Settings, brief, ranged

# The limits of the file format (docs/format.md, clauses 3.1 and 3.2).
MAX_CHANNELS = 1024
MAX_STREAMS = 16
MAX_CODE_BITS = 32
MAX_FRAMES_PER_PACKET = 65535
# The size of the packets that tdmfe writes, and the format's default.
FRAMES_PER_PACKET = 64
# Codes and voltages are decoded as 32-bit integers.
_MAX_COUNT_MAGNITUDE = 2**31

# The chip's two modes: Mode-1 sends decimated words, and Mode-2 sends the codes of every conversion.
DECIMATED_MODE = 1
FULL_RATE_MODE = 2
# The ADC resolves ±1.2 V in 10 bits. The paper does not state the span, which is inferred from its figures.
ADC_BITS = 10
ADC_MIN, ADC_MAX = -512, 511
ADC_SPAN_UV = 2.4e6
# The DAC takes a sign and eight bits. Its code is the sum of the auto-ranging loop's and the servo's.
DAC_BITS = 9
DAC_MAX = 255
DAC_STREAMS = ("arl", "servo")
# The decimator's output is cut to this length.
WORD_BITS = 14
# Mode-1 words and decoded voltages both count sixteenths of an ADC code.
COUNTS_PER_CODE = 16
# The loop lets go of a correction this small, and the servo tolerates a mean this small.
SMALL_DAC_STEPS = 2


@dataclass(frozen=True)
class Stream(Settings):
    """One output of a recorder, which carries signed integer codes.

    Parameters
    ----------
    name : str
        Up to 32 lower-case letters, digits and underscores, starting with a letter. The names "voltage" and "flags" are
        reserved.
    num_channels : int
        The number of channels in the stream.
    bits : int
        The width of one code in bits, including its sign.
    weight : int, default 1
        How many counts one code adds to the voltage. With 0, the stream is no part of the voltage.
    rails : tuple of int, optional
        The lower and upper limit in codes. Codes at or beyond them are flagged as saturated. By default, none are.
    frames_per_sample : int, default 1
        The stream has one sample for this many frames. A frame is one sample of every channel at the recorder's full
        rate.
    held : bool, default False
        Whether the stream is written and read at the full frame rate, although it is stored only once every
        `frames_per_sample` frames. This suits a value that rarely changes.

    Examples
    --------
    >>> from tdmfe_neo import Stream
    >>> Stream("adc", num_channels=4, bits=12, rails=(-2048, 2047)).weight
    1
    """

    name: str
    num_channels: int = ranged(dataclasses.MISSING, 1, MAX_CHANNELS)
    bits: int = ranged(dataclasses.MISSING, 2, MAX_CODE_BITS)
    _: KW_ONLY
    weight: int = ranged(1, -(2**24), 2**24)
    rails: tuple[int, int] | None = ranged(None, -_MAX_COUNT_MAGNITUDE, _MAX_COUNT_MAGNITUDE - 1)
    frames_per_sample: int = ranged(1, 1, MAX_FRAMES_PER_PACKET)
    held: bool = False

    def _check(self) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", self.name) or self.name in ("voltage", "flags"):
            raise InputError(
                f"a stream cannot be named {brief(self.name)}. Use up to 32 lower-case letters, digits "
                "and underscores, other than 'voltage' and 'flags'."
            )


@dataclass(frozen=True)
class DeviceConfig(Settings):
    """The description of any recorder whose voltage is a weighted sum of its streams.

    Give it to `TdmfeWriter` to store the codes of a recorder other than the chip that `ChipConfig` describes.

    Parameters
    ----------
    name : str
        The recorder's name.
    frame_rate_hz : float
        The number of frames in a second. A frame is one sample of every channel.
    streams : tuple of Stream
        The recorder's outputs. At least one must have a weight other than 0.
    gains_uv : tuple of float
        The size in µV of one count of the weighted sum, for each channel.
    shifts : tuple of float, optional
        How late each channel is sampled, as a share of a frame from 0 to 1. By default, all channels are sampled
        together.
    delay_s : float, default 0.0
        The time of the first frame in seconds.
    bipolar : bool, default False
        Whether each channel's codes are its electrode less the one before. Readers then sum the channels to give each
        electrode's voltage.
    settings : dict, optional
        Any other settings, which are kept in the file for the record. By default, there are none.

    Examples
    --------
    >>> from tdmfe_neo import DeviceConfig, Stream
    >>> DeviceConfig("mine", 1000.0, (Stream("adc", 2, 12),), gains_uv=(0.5, 0.5)).num_channels
    2
    """

    name: str
    frame_rate_hz: float = ranged(dataclasses.MISSING, 1e-3, 1e8)
    # mypy takes `ranged` for a default, after which it would refuse a field without one.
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
        if not 1 <= len(names) <= MAX_STREAMS or len(set(names)) < len(names):
            raise InputError(f"a device needs 1 to {MAX_STREAMS} streams with distinct names, found {brief(names)}.")
        if not any(stream.weight for stream in self.streams):
            raise InputError("every stream has weight 0, so there is no voltage. Give one a weight.")
        if self.bipolar and len(set(self.gains_uv)) > 1:
            raise InputError("a bipolar device's channels are summed, so give them all the same gain.")
        if self.shifts is None:
            object.__setattr__(self, "shifts", (0.0,) * self.num_channels)
        self._check_channel_counts()
        self._check_overflow()

    def _check_channel_counts(self) -> None:
        channel_counts = {stream.num_channels for stream in self.streams if stream.weight or stream.rails}
        channel_counts.add(len(self.shifts or ()))
        if channel_counts != {self.num_channels}:
            raise InputError(
                f"gains_uv has {self.num_channels} channels. Give shifts, and every stream with a weight "
                "or rails, as many."
            )

    def _check_overflow(self) -> None:
        largest_count = sum(abs(stream.weight) * 2 ** (stream.bits - 1) for stream in self.streams)
        if self.bipolar:
            # The last electrode is the sum of every channel.
            largest_count *= self.num_channels
        if largest_count > _MAX_COUNT_MAGNITUDE:
            raise InputError("the weighted sum of the streams overflows 32 bits. Lower the weights.")


@dataclass(frozen=True)
class ChipConfig(Settings):
    """The settings of the multiplexed, auto-ranging chip.

    The channels take turns on one amplifier and one analogue-to-digital converter (ADC). When an input grows too large,
    the auto-ranging loop subtracts a correction from it through a digital-to-analogue converter (DAC). The defaults are
    those of the published chip.

    Parameters
    ----------
    mode : {1, 2}, default 2
        Mode-2 sends the ADC's codes and the loop's corrections at the full rate, so that the whole input can be
        rebuilt. Mode-1 sends only averaged words at a lower rate, in which large artifacts stay attenuated.
    sensing : {"monopolar", "bipolar"}, default "monopolar"
        Whether each electrode is measured against the reference (monopolar) or against the electrode before it
        (bipolar).
    delta : bool, default False
        Whether the chip sends the differences between neighbouring channels. This needs Mode-1 with monopolar sensing.
    auto_ranging : bool, default True
        Whether the auto-ranging loop is on.
    num_channels : int, default 32
        The number of inputs, which is an even number from 16 to 128.
    channel_rate_hz : float, default 6009.6
        How often each channel is converted, in Hz. This is the sampling rate of Mode-2.
    oversampling : int, default 16
        The factor by which Mode-1 lowers that rate. It is a power of two from 4 to 64.
    gain_db : float, default 45.0
        The amplifier's gain in dB.
    dac_step_uv : float, default 560.0
        One step of the correction, in µV at the input.
    dead_zone_uv : float, default 2500.0
        The loop rests while the corrected input stays within plus and minus this many µV.
    loop_scale : float, default 1/32
        The loop's gain, in DAC steps for each ADC code beyond the dead zone. It is a power of two from 1/1024 to 1.
    servo : bool, default True
        Whether the DC servo is on. It is a slow loop that takes off each electrode's offset.
    servo_period_words : int, default 512
        The time between the servo's steps, counted in Mode-1 samples in either mode. It is a power of two, and the
        default makes 1.36 s.

    Examples
    --------
    >>> from tdmfe_neo import ChipConfig
    >>> round(ChipConfig().frame_rate_hz), round(ChipConfig(mode=1).frame_rate_hz)
    (6010, 376)
    """

    mode: Literal[1, 2] = 2
    sensing: Literal["monopolar", "bipolar"] = "monopolar"
    delta: bool = False
    auto_ranging: bool = True
    _: KW_ONLY
    num_channels: int = ranged(32, 16, 128)
    # The 2.5 MHz clock gives a conversion every 13 cycles, and 32 channels take turns.
    channel_rate_hz: float = ranged(2.5e6 / 13 / 32, 1000, 50_000)
    oversampling: int = ranged(16, 4, 64)
    gain_db: float = ranged(45.0, 30, 60)
    dac_step_uv: float = ranged(560.0, 100, 2000)
    dead_zone_uv: float = ranged(2500.0, 100, 40_000)
    # The power of two nearest to the paper's equation 13.
    loop_scale: float = ranged(1 / 32, 1 / 1024, 1)
    servo: bool = True
    # This period, 1.36 s, lets the servo follow the drift of 0.4 mV/s that the paper gives.
    servo_period_words: int = ranged(512, 64, 65536)

    @property
    def frame_rate_hz(self) -> float:
        """Frames a second in the file."""
        return self.channel_rate_hz / conversions_per_frame(self)

    @property
    def adc_step_uv(self) -> float:
        """One ADC code at the input."""
        gain = 10 ** (self.gain_db / 20)
        return float(ADC_SPAN_UV / 2**ADC_BITS / gain)

    def _check(self) -> None:
        if self.delta and (self.mode, self.sensing) != (DECIMATED_MODE, "monopolar"):
            raise InputError(
                "the chip's delta encoder works in Mode-1 with monopolar sensing only (bipolar sensing "
                "sends differences already). Set delta=False."
            )
        if self.num_channels % 2:
            raise InputError(
                f"num_channels = {self.num_channels} is odd, but the multiplexer has two equal halves. "
                f"The nearest valid value is {self.num_channels + 1}."
            )
        _check_power_of_two("oversampling", self.oversampling)
        _check_power_of_two("loop_scale", self.loop_scale)
        _check_power_of_two("servo_period_words", self.servo_period_words)
        self._check_loop()

    def _check_loop(self) -> None:
        """Refuse an auto-ranging loop that could not come to rest."""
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


def _check_power_of_two(name: str, value: float) -> None:
    below = 2.0 ** math.floor(math.log2(value))
    nearest = min(below, 2 * below, key=lambda power: abs(power - value))
    if value != nearest:
        raise InputError(
            f"{name} = {value:g} is not a power of two, and the chip only shifts bits. "
            f"The nearest valid value is {nearest:.10g}."
        )


def describe_chip(chip: ChipConfig, with_servo: bool = False) -> DeviceConfig:
    """The chip's streams and timing. Its voltage comes from `codec`, not from the weights."""
    num_channels = chip.num_channels
    if chip.mode == FULL_RATE_MODE:
        streams = [
            Stream("adc", num_channels, ADC_BITS, weight=COUNTS_PER_CODE),
            Stream("arl", num_channels, DAC_BITS, weight=0),
        ]
    else:
        streams = [Stream("words", num_channels, WORD_BITS)]
    if with_servo:
        streams.append(
            Stream("servo", num_channels, DAC_BITS, weight=0, frames_per_sample=FRAMES_PER_PACKET, held=True)
        )
    conversions = conversions_per_frame(chip)
    return DeviceConfig(
        name="tdm32",
        frame_rate_hz=chip.frame_rate_hz,
        streams=tuple(streams),
        gains_uv=(chip.adc_step_uv / COUNTS_PER_CODE,) * num_channels,
        shifts=tuple(slot / num_channels / conversions for slot in range(num_channels)),
        # A word stands for the middle of the decimator's window.
        delay_s=(conversions - 1) / chip.channel_rate_hz,
        bipolar=chip.sensing == "bipolar",
    )


# These are functions, not properties, since a property of a public class would be public for good.


def sent_bits_per_s(device: DeviceConfig) -> float:
    """What the recorder sends, without the container."""
    sent = [stream for stream in device.streams if not stream.held]
    bits_per_frame = sum(stream.bits * stream.num_channels / stream.frames_per_sample for stream in sent)
    return device.frame_rate_hz * bits_per_frame


def conversions_per_frame(chip: ChipConfig) -> int:
    """How many of a channel's conversions make one frame of output."""
    return chip.oversampling if chip.mode == DECIMATED_MODE else 1


def dead_zone_in_codes(chip: ChipConfig) -> int:
    """The size of ADC code up to which the auto-ranging loop rests."""
    return round(chip.dead_zone_uv / chip.adc_step_uv)


def dac_step_in_codes(chip: ChipConfig) -> float:
    """The ADC codes that one nominal step of the DAC subtracts."""
    return chip.dac_step_uv / chip.adc_step_uv


def loop_divisor(chip: ChipConfig) -> int:
    """The loop moves the DAC by the ADC's code over this."""
    return round(1 / chip.loop_scale)
