"""Add back what the auto-ranging loop took off."""

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from tdmfe_neo import codec
from tdmfe_neo.config import COUNTS_PER_CODE
from tdmfe_neo.errors import InputError

from ..core.coding import coding, slots, update_coding
from ..core.lineage import side_reader
from ..core.recordings import FrameReader, trace_reader
from ..core.requirements import require_chip, require_codes, require_one_file
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step, set_scaling


def servo_readers(
    step: str, adc: BaseRecording, arl: BaseRecording, servo: BaseRecording | None
) -> list[FrameReader | None]:
    """Check the streams of a Mode-2 file, and find each segment's servo codes if it has them."""
    require_codes(step, adc, "adc")
    require_codes(step, arl, "arl")
    require_chip(step, adc)
    require_one_file(step, adc, arl)
    segments = range(adc.get_num_segments())
    if servo is not None:
        require_codes(step, servo, "servo")
        require_one_file(step, adc, servo)
        return [trace_reader(servo, index) for index in segments]
    readers = [side_reader(adc, "servo", index) for index in segments]
    if None in readers and "servo" in coding(adc)["weights"]:
        raise InputError(
            f"{step}: the file has the DC servo's code, which this saved copy of 'adc' cannot reach. "
            "Pass the 'servo' stream as servo=."
        )
    return readers


class ReconstructArlRecording(Step):
    """The recording that `reconstruct_arl` returns."""

    def __init__(
        self,
        adc: BaseRecording,
        arl: BaseRecording,
        servo: BaseRecording | None = None,
        calibration: ArrayLike | None = None,
    ) -> None:
        self._servo_readers = servo_readers("reconstruct_arl", adc, arl, servo)
        chip = require_chip("reconstruct_arl", adc)
        Step.__init__(self, adc, np.int32)
        table = None
        if calibration is not None:
            table = codec.check_calibration(calibration, chip).tolist()
        self._table = codec.table_counts(chip, table or coding(adc)["calibration"])
        self._adc, self._arl = adc, arl
        self._signs = codec.slot_signs(slots(adc))
        set_scaling(self, np.full(adc.get_num_channels(), chip.adc_step_uv / COUNTS_PER_CODE))
        update_coding(
            self,
            stage="differences" if chip.sensing == "bipolar" else "voltage",
            servo_undone=None not in self._servo_readers,
        )
        store_arguments(self, adc=adc, arl=arl, servo=servo, calibration=table)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        adc = self._adc.get_traces(segment_index, start, stop)
        arl = self._arl.get_traces(segment_index, start, stop)
        read_servo = self._servo_readers[segment_index]
        servo = read_servo(start, stop) if read_servo else None
        return codec.reconstruct(adc, arl, servo, self._table, self._signs)


def reconstruct_arl(
    adc: BaseRecording,
    arl: BaseRecording,
    *,
    servo: BaseRecording | None = None,
    calibration: ArrayLike | None = None,
) -> BaseRecording:
    """Rebuild the input of a Mode-2 recording, with its artifacts, from the raw streams.

    It adds back what the auto-ranging loop (ARL) subtracted, and restores the sign that the multiplexer changed. The
    "voltage" stream of `read_tdmfe` has this done already, so you need this step mainly to apply another calibration.

    Parameters
    ----------
    adc : BaseRecording
        The "adc" stream of a Mode-2 file, which holds the converter's codes.
    arl : BaseRecording
        The "arl" stream of the same file, sliced in the same way. It holds the auto-ranging loop's corrections.
    servo : BaseRecording, optional
        The file's "servo" stream, which holds the offsets that the chip took off. By default, it is found from `adc`,
        unless that is a saved copy.
    calibration : array_like, optional
        How many of the converter's codes each of the correction codes -255 to 255 subtracts, as `estimate_calibration`
        returns it. By default, the file's table is used, or ideal steps if it has none.

    Returns
    -------
    BaseRecording
        Integer traces with gains to µV. Monopolar sensing gives the voltage, and bipolar sensing gives the differences
        that `decode_delta` sums.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> voltage = ts.reconstruct_arl(ts.read_tdmfe("rat.tdmfe", "adc"), ts.read_tdmfe("rat.tdmfe", "arl"))
    >>> bool((voltage.get_traces() == sim.recording.get_traces()).all())
    True
    """
    return ReconstructArlRecording(adc, arl, servo, calibration)
