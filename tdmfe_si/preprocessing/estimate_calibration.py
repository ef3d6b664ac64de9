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
    """Estimate the true size of each step of the chip's correction.

    The steps of a real chip are slightly uneven, which leaves errors where a large artifact is rebuilt. They can be
    measured from a Mode-2 recording in which a large, slow artifact moved the auto-ranging loop.

    Parameters
    ----------
    adc : BaseRecording
        The "adc" stream of a Mode-2 file, which holds the converter's codes.
    arl : BaseRecording
        The "arl" stream of the same file, sliced in the same way. It holds the auto-ranging loop's corrections.
    servo : BaseRecording, optional
        The file's "servo" stream, which holds the offsets that the chip took off. By default, it is found from `adc`,
        unless that is a saved copy.
    distortion_db : float, default -75.0
        The amplifier's distortion at 5 mV peak to peak, in dB, whose effect is taken out of the estimate. The default
        is the published chip's figure.

    Returns
    -------
    numpy.ndarray
        How many of the converter's codes each of the correction codes -255 to 255 subtracts. Pass it to
        `reconstruct_arl` as `calibration`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(2), "rat.tdmfe", artifacts=[ts.Motion()])
    >>> ts.estimate_calibration(ts.read_tdmfe("rat.tdmfe", "adc"), ts.read_tdmfe("rat.tdmfe", "arl")).shape
    (511,)
    """
    pieces = active_pieces(_read_blocks(adc, arl, servo))
    chip = require_chip("estimate_calibration", adc)
    distortion_db = check_number("distortion_db", distortion_db, _MIN_DISTORTION_DB, _MAX_DISTORTION_DB)
    return fit_dac_table(pieces, dac_step_in_codes(chip), cubic_coefficient(chip, distortion_db))
