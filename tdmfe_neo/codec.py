"""The chip's sign, range, decimation and delta arithmetic on (frames, channels) arrays."""

import numpy as np
from numpy.typing import ArrayLike

from .config import (
    ADC_MAX,
    ADC_MIN,
    COUNTS_PER_CODE,
    DAC_MAX,
    DECIMATED_MODE,
    SMALL_DAC_STEPS,
    WORD_BITS,
    ChipConfig,
    dac_step_in_codes,
    dead_zone_in_codes,
)
from .errors import InputError
from .flags import Flag, rail_flags
from .support.kernels import kernel

# A calibration table has an entry for each DAC code.
CALIBRATION_ENTRIES = 2 * DAC_MAX + 1
# An entry may miss its nominal value by this share plus these steps. The check is for a wrong sign or unit only.
_CALIBRATION_TOLERANCE_SHARE = 0.25
_CALIBRATION_TOLERANCE_DAC_STEPS = 2
# The chip's paper measures distortion with a tone of 5 mVpp (Section V, Fig. 19c).
_DISTORTION_TONE_PEAK_UV = 2500
# No loop code and servo code add up to this.
_IMPOSSIBLE_DAC_CODE = 2 * DAC_MAX + 1


def slot_signs(slots: ArrayLike) -> np.ndarray:
    """+1 for the first, third, ... slot of the multiplexer, -1 for the inverted ones."""
    return (1 - 2 * (np.asarray(slots) % 2)).astype(np.int32)


def check_calibration(calibration: ArrayLike, chip: ChipConfig) -> np.ndarray:
    """A table of the ADC codes that DAC codes -255 to 255 are worth, as floats."""
    remedy = f"Give {CALIBRATION_ENTRIES} numbers: the ADC codes that DAC codes -{DAC_MAX} to {DAC_MAX} subtract."
    try:
        table = np.asarray(calibration, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the calibration table is not a list of numbers. {remedy}") from error
    if table.shape != (CALIBRATION_ENTRIES,) or not np.isfinite(table).all():
        raise InputError(f"the calibration table has shape {table.shape} or is not finite. {remedy}")
    nominal = nominal_calibration(chip)
    fixed_tolerance = _CALIBRATION_TOLERANCE_DAC_STEPS * dac_step_in_codes(chip)
    tolerances = _CALIBRATION_TOLERANCE_SHARE * np.abs(nominal) + fixed_tolerance
    wrong = np.flatnonzero(np.abs(table - nominal) > tolerances)
    if wrong.size:
        raise InputError(
            f"the calibration table gives {table[wrong[0]]:g} ADC codes for DAC code {wrong[0] - DAC_MAX}, "
            f"where about {nominal[wrong[0]]:.0f} is expected. Check its sign and unit. {remedy}"
        )
    return table


def nominal_calibration(chip: ChipConfig) -> np.ndarray:
    """The calibration table of an ideal DAC."""
    return np.arange(-DAC_MAX, DAC_MAX + 1) * dac_step_in_codes(chip)


def cubic_coefficient(chip: ChipConfig, distortion_db: float) -> float:
    """The k of an amplifier x - k·x³, in ADC codes, whose third harmonic at 5 mVpp is `distortion_db`."""
    harmonic_ratio = 10 ** (distortion_db / 20)
    peak_codes = _DISTORTION_TONE_PEAK_UV / chip.adc_step_uv
    # A sine of amplitude A gains a third harmonic that is k·A²/4 of its size.
    return float(4 * harmonic_ratio / peak_codes**2)


def table_counts(chip: ChipConfig, calibration: ArrayLike | None) -> np.ndarray:
    """The calibration table in counts of the voltage stream. Halves round up (docs/format.md, clause 5.3)."""
    table = nominal_calibration(chip) if calibration is None else np.asarray(calibration)
    return np.floor(table * COUNTS_PER_CODE + 0.5).astype(np.int32)


@kernel
def next_correction(correction: int, adc: int, dead_zone: int, divisor: int) -> int:
    """The auto-ranging loop's law: the code for a channel's next conversion."""
    excess = abs(adc) - dead_zone
    if excess <= 0:
        # Inside the dead zone the code holds, unless it is small enough to let go of.
        if abs(correction) <= SMALL_DAC_STEPS:
            return 0
        return correction
    # Rounding up lets the smallest excess move the DAC.
    steps = (excess + divisor - 1) // divisor
    if adc > 0:
        return min(correction + steps, DAC_MAX)
    return max(correction - steps, -DAC_MAX)


@kernel
def _reconstruct(
    adc: np.ndarray, arl: np.ndarray, servo: np.ndarray | None, table: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    num_frames, num_channels = adc.shape
    counts = np.empty(adc.shape, np.int32)
    scales = (signs * COUNTS_PER_CODE).astype(np.int32)
    # The DAC holds still for most frames, which then need no look-up.
    dac_codes = np.full(num_channels, _IMPOSSIBLE_DAC_CODE, np.int16)
    dac_counts = np.zeros(num_channels, np.int32)
    for frame in range(num_frames):
        changed_bits = np.int16(0)
        for channel in range(num_channels):
            code = arl[frame, channel]
            if servo is not None:
                code = np.int16(code + servo[frame, channel])
            changed_bits |= code ^ dac_codes[channel]
            dac_codes[channel] = code
        if changed_bits:
            for channel in range(num_channels):
                limited_code = min(max(dac_codes[channel], -DAC_MAX), DAC_MAX)
                # An unsigned index spares numba the test for a negative one.
                entry = np.uint32(limited_code + DAC_MAX)
                dac_counts[channel] = signs[channel] * table[entry]
        for channel in range(num_channels):
            counts[frame, channel] = np.int32(adc[frame, channel] * scales[channel]) + dac_counts[channel]
    return counts


def reconstruct(
    adc: np.ndarray, arl: np.ndarray, servo: np.ndarray | None, table: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """Counts at the amplifier's input: what the DAC took off is added back, and the sign restored."""
    adc, arl = (np.ascontiguousarray(codes, dtype=np.int16) for codes in (adc, arl))
    if servo is not None:
        servo = np.ascontiguousarray(servo, dtype=np.int16)
    return _reconstruct(adc, arl, servo, table, signs)


def num_words(num_frames: int, oversampling: int) -> int:
    """How many whole windows of the decimator fit into `num_frames` conversions."""
    return max((num_frames + 1) // oversampling - 1, 0)


@kernel
def decimate(adc: np.ndarray, oversampling: int) -> np.ndarray:
    """The second-order CIC cut to 14 bits. Word k weighs the 2R - 1 conversions from kR on."""
    num_windows = max((adc.shape[0] + 1) // oversampling - 1, 0)
    # The weights form a triangle, and add up to this.
    filter_gain = oversampling * oversampling
    words = np.empty((num_windows, adc.shape[1]), np.int16)
    total = np.empty(adc.shape[1], np.int32)
    for word in range(num_windows):
        total[:] = 0
        for tap in range(2 * oversampling - 1):
            weight = oversampling - abs(tap - oversampling + 1)
            for channel in range(adc.shape[1]):
                total[channel] += weight * adc[word * oversampling + tap, channel]
        for channel in range(adc.shape[1]):
            words[word, channel] = total[channel] * COUNTS_PER_CODE // filter_gain
    return words


def _wrap_word(values: np.ndarray) -> np.ndarray:
    """The values as a signed register of a word's length would hold them."""
    half = 1 << (WORD_BITS - 1)
    return ((values + half) & (2 * half - 1)) - half


def encode_delta(words: np.ndarray) -> np.ndarray:
    """Neighbours have opposite signs, so adding them takes their difference. It wraps at 14 bits."""
    deltas = words.astype(np.int32)
    deltas[:, 1:] += words[:, :-1]
    return _wrap_word(deltas).astype(np.int16)


def undo_delta(deltas: np.ndarray) -> np.ndarray:
    """The words that `encode_delta` was given. The sums wrap as it did, so they are exact."""
    signs = slot_signs(np.arange(deltas.shape[1]))
    return _wrap_word(np.cumsum(deltas * signs, axis=1, dtype=np.int32) * signs)


def sum_differences(differences: np.ndarray) -> np.ndarray:
    """Electrodes from the differences between neighbours. The sums would overflow 16 bits."""
    wide = np.int32 if differences.dtype.kind == "i" else np.float64
    return np.cumsum(differences, axis=1, dtype=wide)


def decode_words(words: np.ndarray, chip: ChipConfig, slots: np.ndarray) -> np.ndarray:
    """Mode-1 words as signed counts: electrodes if monopolar, differences if bipolar."""
    if chip.delta:
        words = undo_delta(words)
    return words * slot_signs(slots)


def conversion_flags(codes: np.ndarray, chip: ChipConfig, slots: np.ndarray) -> np.ndarray:
    """Flags of each slot's own conversions, from `adc` or `words`."""
    if chip.delta:
        codes = undo_delta(codes)
    scale = COUNTS_PER_CODE if chip.mode == DECIMATED_MODE else 1
    flags = rail_flags(codes, ADC_MIN * scale, ADC_MAX * scale, slot_signs(slots))
    if chip.mode == DECIMATED_MODE and chip.auto_ranging:
        # While the loop follows an artifact, the codes saw between the edge and one DAC step inside it.
        edge = (dead_zone_in_codes(chip) - dac_step_in_codes(chip)) * scale
        flags[np.abs(codes) >= edge] |= np.uint8(Flag.ATTENUATED)
    return flags


def carry_flags(flags: np.ndarray) -> np.ndarray:
    """A flagged difference spoils every later channel of its frame."""
    if not flags.any():
        return flags
    return np.bitwise_or.accumulate(flags, axis=1)
