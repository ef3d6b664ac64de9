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
    """The input of a Mode-2 recording, artifacts included, with the multiplexer's sign restored.

    Monopolar sensing gives the `voltage` stream; bipolar gives the differences that `decode_delta` sums.

    Parameters
    ----------
    adc, arl
        The raw streams of one file, sliced alike.
    servo
        The file's "servo" stream. It is found by itself unless `adc` is a saved copy.
    calibration
        A table to use instead of the file's, such as that of `estimate_calibration`.
    """
    return ReconstructArlRecording(adc, arl, servo, calibration)
