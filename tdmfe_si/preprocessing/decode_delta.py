"""From words or differences to each electrode against the reference."""

import functools

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig, codec
from tdmfe_neo.errors import InputError

from ..core.coding import Coding, coding, slots, update_coding
from ..core.fir import read_filtered
from ..core.interpolation import sinc_taps
from ..core.lineage import SideKind, SideReader, inherited_reader
from ..core.recordings import check_recording, sample_shifts
from ..core.requirements import require_chip, require_codes, require_stage
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step, float_dtype, set_scaling


def _decodable_stages(noted: Coding) -> list[str]:
    """The stages that `decode_delta` takes. Another bipolar recorder's raw streams are plain differences."""
    stages = ["words", "differences"]
    if noted.get("weights") and noted["bipolar"] and not noted["chip"]:
        stages.extend(noted["weights"])
    return stages


class DecodeDeltaRecording(Step):
    """The recording that `decode_delta` returns."""

    def __init__(self, recording: BaseRecording, align: bool = False) -> None:
        check_recording("recording", recording)
        noted = coding(recording)
        remedy = "The 'voltage' stream is decoded already, and 'adc' goes through reconstruct_arl first."
        stage = require_stage("decode_delta", recording, _decodable_stages(noted), remedy)
        # Only words need the chip's settings to be decoded.
        self._chip: ChipConfig | None = None
        if stage == "words":
            self._chip = require_chip("decode_delta", recording)
            require_codes("decode_delta", recording, "words")
        self._is_bipolar = noted["bipolar"]
        self._slots = slots(recording)
        self._check_chain(recording)

        is_exact = not align and recording.get_dtype().kind == "i"
        Step.__init__(self, recording, np.int32 if is_exact else float_dtype(recording))
        set_scaling(self, np.abs(recording.get_channel_gains()))
        # An aligned sum no longer parts into the differences that were measured.
        update_coding(self, stage="voltage", bipolar=self._is_bipolar and not align)
        self._taps: np.ndarray | None = None
        if align:
            self._taps = sinc_taps(1 - sample_shifts(recording)).T
            self.set_property("inter_sample_shift", np.zeros(self.get_num_channels()))
        store_arguments(self, recording=recording, align=align)

    def _check_chain(self, recording: BaseRecording) -> None:
        """Refuse differences that cannot be summed, because some are lacking, out of order or scaled apart."""
        is_delta_coded = self._chip is not None and self._chip.delta
        if not self._is_bipolar and not is_delta_coded:
            return
        chain = np.arange(coding(recording)["num_channels"])
        if not np.array_equal(self._slots, chain):
            raise InputError(
                f"decode_delta sums a chain of {len(chain)} differences, but got the slots "
                f"{self._slots.tolist()}. Decode all channels in their order, and select channels afterwards."
            )
        if self._chip is None and len(set(recording.get_channel_gains())) > 1:
            raise InputError("decode_delta got differences with unequal gains. Scale after decoding.")

    def _signed(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        """What each slot measured, with the electrode's polarity."""
        traces = self.get_parent().get_traces(segment_index, start, stop)
        if self._chip is None:
            return traces
        return codec.decode_words(traces, self._chip, self._slots)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        read = functools.partial(self._signed, segment_index)
        if self._taps is None:
            signed = read(start, stop)
        else:
            signed = read_filtered(read, self.get_num_samples(segment_index), start, stop, self._taps)
        if self._is_bipolar:
            signed = codec.sum_differences(signed)
        return signed.astype(self.dtype, copy=False)

    def own_side_reader(self, kind: SideKind, segment_index: int) -> SideReader | None:
        """The parent's values. In a bipolar sum, a difference's flags pass to every later channel."""
        reader = inherited_reader(self, kind, segment_index)
        if reader is None or kind != "flags" or not self._is_bipolar:
            return reader
        return lambda start, stop: codec.carry_flags(reader(start, stop))


def decode_delta(recording: BaseRecording, align: bool = False) -> BaseRecording:
    """Turn Mode-1 words or bipolar differences into each electrode's voltage against the reference.

    The "voltage" stream of `read_tdmfe` is decoded already. You need this step only when you start from a raw stream.

    Parameters
    ----------
    recording : BaseRecording
        The "words" stream, or the output of `attenuate_artifacts`, of `host_fir_suppression` or of a bipolar
        `reconstruct_arl`. Differences must have all their channels, in order.
    align : bool, default False
        Whether to interpolate every channel to the first one's sampling instant before summing. Bipolar sensing is
        exact only this way. Remove artifacts first, because interpolation smears them.

    Returns
    -------
    BaseRecording
        The voltage, with gains to µV. Integer input gives exact integers, unless `align` is set.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe", "tdm32-mode1")
    >>> voltage = ts.decode_delta(ts.read_tdmfe("rat.tdmfe", "words"))
    >>> bool((voltage.get_traces() == sim.recording.get_traces()).all())
    True
    """
    return DecodeDeltaRecording(recording, align)
