"""The DAC's table from a recording alone."""

from collections.abc import Iterator

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.codec import cubic_coefficient
from tdmfe_neo.config import ADC_MAX, ADC_MIN, DAC_MAX, dac_step_in_codes
from tdmfe_neo.support.progress import chunks
from tdmfe_neo.support.settings import check_number

from ..cleaning.dac_table import LoopCodes, active_pieces, fit_dac_table
from ..core.lineage import side_reader
from ..core.requirements import require_chip
from .reconstruct_arl import servo_readers

# The input is modelled anew in each block, which lasts 0.7 s at the published chip's rate.
_BLOCK_FRAMES = 4096
# The range that the simulated chip's `distortion_db` has.
_MIN_DISTORTION_DB = -300
_MAX_DISTORTION_DB = -45


def _read_blocks(adc: BaseRecording, arl: BaseRecording, servo: BaseRecording | None) -> Iterator[LoopCodes]:
    """The codes of the whole recording, a block at a time."""
    for index, read_servo in enumerate(servo_readers("estimate_calibration", adc, arl, servo)):
        read_flags = side_reader(adc, "flags", index)
        for start, stop in chunks(adc.get_num_samples(index), _BLOCK_FRAMES):
            adc_codes = adc.get_traces(index, start, stop)
            dac_codes = arl.get_traces(index, start, stop)
            if read_servo:
                dac_codes = dac_codes + read_servo(start, stop)
            is_bad = (adc_codes <= ADC_MIN) | (adc_codes >= ADC_MAX)
            if read_flags:
                is_bad |= (read_flags(start, stop) & int(Flag.FILLED)) != 0
            yield LoopCodes(adc_codes, np.clip(dac_codes, -DAC_MAX, DAC_MAX), is_bad)


def estimate_calibration(
    adc: BaseRecording, arl: BaseRecording, *, servo: BaseRecording | None = None, distortion_db: float = -75.0
) -> np.ndarray:
    """Estimate the DAC's table from a Mode-2 recording in which a slow artifact moved the loop.

    Returns the ADC codes that DAC codes -255 to 255 subtract, for `reconstruct_arl(calibration=)`.
    The streams are those of `reconstruct_arl`. The loop steps at the dead zone's edge, where the amplifier
    compresses by 0.2%; `distortion_db`, by default the paper's figure at 5 mVpp, takes that out.
    """
    pieces = active_pieces(_read_blocks(adc, arl, servo))
    chip = require_chip("estimate_calibration", adc)
    distortion_db = check_number("distortion_db", distortion_db, _MIN_DISTORTION_DB, _MAX_DISTORTION_DB)
    return fit_dac_table(pieces, dac_step_in_codes(chip), cubic_coefficient(chip, distortion_db))
