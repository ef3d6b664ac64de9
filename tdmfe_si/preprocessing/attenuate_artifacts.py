"""Mode-1's decimator, applied to Mode-2's codes."""

import dataclasses
import functools

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor

from tdmfe_neo import codec
from tdmfe_neo.config import COUNTS_PER_CODE
from tdmfe_neo.errors import InputError

from ..core.coding import slots, update_coding
from ..core.lineage import SideKind, SideReader, inherited_reader
from ..core.links import Link
from ..core.recordings import ComputedSegment, sample_shifts
from ..core.requirements import require_chip, require_codes
from ..core.spikeinterface_private import store_arguments
from ..core.steps import set_scaling


class AttenuateArtifactsRecording(BasePreprocessor):
    """The recording that `attenuate_artifacts` returns."""

    # This tells `require_codes` that the output is as good as a stream that the chip sent.
    makes_codes = True

    def __init__(self, recording: BaseRecording) -> None:
        require_codes("attenuate_artifacts", recording, "adc")
        self._chip = chip = dataclasses.replace(require_chip("attenuate_artifacts", recording), mode=1)
        BasePreprocessor.__init__(self, recording, sampling_frequency=chip.frame_rate_hz, dtype=np.int16)
        for index in range(recording.get_num_segments()):
            num_words = codec.num_words(recording.get_num_samples(index), chip.oversampling)
            if not num_words:
                raise InputError(
                    f"attenuate_artifacts: segment {index} is shorter than the {2 * chip.oversampling - 1} "
                    "samples of one word. Leave it out with select_segments()."
                )
            # A word's time is the centre of its window.
            start_s = recording.get_start_time(index) + (chip.oversampling - 1) / chip.channel_rate_hz
            compute = functools.partial(self._compute, index)
            self.add_recording_segment(ComputedSegment(compute, num_words, chip.frame_rate_hz, start_s))
        set_scaling(self, chip.adc_step_uv / COUNTS_PER_CODE * codec.slot_signs(slots(recording)))
        self.set_property("inter_sample_shift", sample_shifts(recording) / chip.oversampling)
        update_coding(self, stage="words", chip=dataclasses.asdict(chip))
        store_arguments(self, recording=recording)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        # A word's window is 2 * ratio - 1 codes long, so it overlaps the next one's.
        ratio = self._chip.oversampling
        adc = self.get_parent().get_traces(segment_index, start * ratio, (stop + 1) * ratio - 1)
        return codec.decimate(np.ascontiguousarray(adc, np.int16), ratio)

    def own_links(self, segment_index: int) -> list[Link]:
        """A word lies at the centre of its window."""
        channels, ratio = np.arange(self.get_num_channels()), self._chip.oversampling
        num_words = self.get_num_samples(segment_index)
        return [Link(self.get_parent(), segment_index, 0, num_words, channels, channels, ratio - 1, ratio)]

    def own_side_reader(self, kind: SideKind, segment_index: int) -> SideReader | None:
        """The flags of the codes in each word's window, and those that the word itself would have had."""
        reader = inherited_reader(self, kind, segment_index)
        if reader is None or kind == "servo":
            return reader

        def read(start: int, stop: int) -> np.ndarray:
            words = self._compute(segment_index, start, stop)
            return reader(start, stop) | codec.conversion_flags(words, self._chip, slots(self))

        return read


def attenuate_artifacts(adc: BaseRecording) -> BaseRecording:
    """Compute what the chip would have sent in Mode-1, from a Mode-2 recording.

    The converter's codes are averaged down to Mode-1's rate. The auto-ranging loop's corrections are not added back, so
    large artifacts stay attenuated.

    Parameters
    ----------
    adc : BaseRecording
        The "adc" stream of a Mode-2 file.

    Returns
    -------
    BaseRecording
        Mode-1's words, whose µV have the electrode's polarity. `decode_delta` turns them into Mode-1's voltage.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> round(ts.attenuate_artifacts(ts.read_tdmfe("rat.tdmfe", "adc")).sampling_frequency)
    376
    """
    return AttenuateArtifactsRecording(adc)
