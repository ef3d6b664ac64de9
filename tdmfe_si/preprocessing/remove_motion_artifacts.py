"""Take off large, slow artifacts: only their own spatial patterns, frequencies and moments."""

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import check_number
from tdmfe_neo.support.threads import one_thread

from ..cleaning.motion import MotionModel, SlowView, estimate_motion_uv, fit_motion
from ..core import stored_fits
from ..core.coding import coding
from ..core.lineage import SideKind, SideReader, inherited_reader
from ..core.repair_step import Repair, RepairStep
from ..core.spikeinterface_private import store_arguments
from ..core.steps import for_each_group
from ..core.stored_fits import StoredFit

# Below this, a recorder's own noise would count as motion.
_MIN_THRESHOLD_UV = 1


def _require_whole_artifact(recording: BaseRecording) -> None:
    """Refuse traces in which the auto-ranging loop's corrections have not been added back."""
    noted = coding(recording)
    chip = noted.get("chip")
    if not chip or not chip["auto_ranging"]:
        return
    if chip["mode"] == 1 or noted["stage"] == "adc":
        raise InputError(
            "remove_motion_artifacts needs the whole artifact, but here the chip's loop has cut it into "
            "steps. Pass the 'voltage' stream of a Mode-2 recording."
        )


class RemoveMotionArtifactsRecording(RepairStep):
    """The recording that `remove_motion_artifacts` returns."""

    def __init__(self, recording: BaseRecording, threshold_uv: float = 1000.0, fitted: StoredFit | None = None) -> None:
        RepairStep.__init__(self, "remove_motion_artifacts", recording)
        _require_whole_artifact(recording)
        self._threshold_uv = check_number("threshold_uv", threshold_uv, _MIN_THRESHOLD_UV)
        self._view = SlowView(self._timeline)
        if fitted is None:
            with one_thread():
                fitted = stored_fits.pack(recording, fit_motion(self._view, self._threshold_uv)._asdict())
        self._model = MotionModel(**stored_fits.unpack(recording, fitted))
        self._block_frames = self._view.block_frames
        store_arguments(self, recording=recording, threshold_uv=threshold_uv, fitted=fitted)

    def _repair(self, segment_index: int, start: int, stop: int) -> Repair:
        motion_uv = estimate_motion_uv(self._view, self._model, self._threshold_uv, segment_index, start)
        traces = self._timeline.traces(segment_index, start, stop)
        return Repair(traces, self._view.subtract(traces, motion_uv), is_estimated=np.zeros(traces.shape, np.bool_))

    def own_side_reader(self, kind: SideKind, segment_index: int) -> SideReader | None:
        """The parent's values. No sample is estimated, so reading flags need not clean anything."""
        return inherited_reader(self, kind, segment_index)


@for_each_group
def remove_motion_artifacts(
    recording: BaseRecording, *, threshold_uv: float = 1000.0, fitted: StoredFit | None = None
) -> BaseRecording:
    """Remove large motion artifacts and drift below 40 Hz.

    Slow neural activity survives as far as its pattern over the channels differs from the artifact's, so more channels
    help. A constant offset may remain on each channel.

    Parameters
    ----------
    recording : BaseRecording
        The voltage of a Mode-2 recording, or any other recording that holds the artifacts whole. A dictionary of
        recordings from `split_by` gives a dictionary of results.
    threshold_uv : float, default 1000.0
        A pattern counts as an artifact once the root mean square of its slow part exceeds this many µV over a few
        seconds. Below that, nothing changes. Raise it for seizures and other activity of several mV.
    fitted : dict, optional
        An earlier fit of the same recording. Leave it out: SpikeInterface passes it when it reloads the step or sends
        it to a worker, so that the fit is not repeated.

    Returns
    -------
    BaseRecording
        The cleaned signal, as float traces with the gains of `recording`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(2, num_channels=8), "rat.tdmfe", artifacts=[ts.Motion(amplitude_mvpp=20)])
    >>> cleaned = ts.remove_motion_artifacts(sim.recording)
    >>> bool(cleaned.get_traces()[:, 0].std() < sim.recording.get_traces()[:, 0].std() / 10)
    True
    """
    return RemoveMotionArtifactsRecording(recording, threshold_uv, fitted)
