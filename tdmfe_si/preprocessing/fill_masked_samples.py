"""Replace known bad samples by their best guess from the samples around them."""

from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.threads import one_thread

from ..cleaning.autoregression import Background
from ..cleaning.gap_filling import BLOCK_FRAMES, MARGIN_FRAMES, MaskReader, fill_gaps, fit_gap_model, read_gapped
from ..core import stored_fits
from ..core.recordings import check_recording, shape_of
from ..core.repair_step import Repair, RepairStep
from ..core.spikeinterface_private import store_arguments
from ..core.steps import for_each_group
from ..core.stored_fits import StoredFit


def _check_mask(recording: BaseRecording, mask: BaseRecording) -> None:
    check_recording("mask", mask)
    wanted, found = shape_of(recording), shape_of(mask)
    same_lengths = found[1:] == wanted[1:]
    if not same_lengths or mask.get_num_channels() not in (1, recording.get_num_channels()):
        raise InputError(
            f"mask has (channels, samples...) = {found}, and the recording {wanted}. "
            "Give it the same shape, or one channel for all."
        )


class FillMaskedSamplesRecording(RepairStep):
    """The recording that `fill_masked_samples` returns."""

    def __init__(
        self, recording: BaseRecording, mask: BaseRecording | None = None, fitted: StoredFit | None = None
    ) -> None:
        RepairStep.__init__(self, "fill_masked_samples", recording)
        self._mask: MaskReader | None = None
        self._block_frames = BLOCK_FRAMES
        if mask is not None:
            _check_mask(recording, mask)
            self._mask = lambda segment, start, stop: mask.get_traces(segment, start, stop).T != 0
            # A mask speaks of electrodes, not of a bipolar chain's differences.
            self._timeline.is_chain = False
        if fitted is None:
            with one_thread():
                fitted = stored_fits.pack(recording, fit_gap_model(self._timeline, self._mask))
        arrays = stored_fits.unpack(recording, fitted)
        self._background = Background(arrays["whiteners"])
        self._levels = arrays["levels"]
        self._timeline.rails = arrays.get("rails")
        store_arguments(self, recording=recording, mask=mask, fitted=fitted)

    def _repair(self, segment_index: int, start: int, stop: int) -> Repair:
        first = max(start - MARGIN_FRAMES, 0)
        end = min(stop + MARGIN_FRAMES, self.get_num_samples(segment_index))
        gapped = read_gapped(self._timeline, self._mask, segment_index, first, end)
        filled = fill_gaps(gapped, self._background, self._levels)
        block = slice(start - first, stop - first)
        return Repair(gapped.traces[:, block], filled[:, block], gapped.missing[:, block])


@for_each_group
def fill_masked_samples(
    recording: BaseRecording, mask: BaseRecording | None = None, *, fitted: StoredFit | None = None
) -> BaseRecording:
    """Replace unusable samples by estimates from the signal around them.

    The estimates come from an autoregressive model of the recording, which predicts each sample from its neighbours.

    Parameters
    ----------
    recording : BaseRecording
        Any recording of voltages. A dictionary of recordings from `split_by` gives a dictionary of results.
    mask : BaseRecording, optional
        A recording that is not zero where samples are to be filled. It has the same shape, or one channel that stands
        for all. By default, saturated and lost samples are filled. NaN always is.
    fitted : dict, optional
        An earlier fit of the same recording. Leave it out: SpikeInterface passes it when it reloads the step or sends
        it to a worker, so that the fit is not repeated.

    Returns
    -------
    BaseRecording
        Float traces with the gains of `recording`. The filled samples are flagged as `Flag.ESTIMATED`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(1, 4), "rat.tdmfe", artifacts=[ts.Stimulator(rate_hz=5, amplitude_mv=50)])
    >>> filled = ts.fill_masked_samples(sim.recording)
    >>> len(ts.get_spans(filled, ts.Flag.ESTIMATED)) > 0
    True
    """
    return FillMaskedSamplesRecording(recording, mask, fitted)
