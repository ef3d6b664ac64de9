"""The main chip's DC servo, and what it costs that the published chip does not send the servo's code."""

import numpy as np
from spikeinterface.core import NumpyRecording

from ..preprocessing.undo_servo_steps import undo_servo_steps
from ..simulation.front_ends.tdm32 import Tdm32
from ..simulation.sources.interference import Motion
from .rig import SLOW_RATE_HZ, Rig
from .trace import Analyser, Trace

_MODE1_UNRANGED = Tdm32(mode=1, auto_ranging=False)
_NUM_CHANNELS = _MODE1_UNRANGED.num_channels
# This outruns the servo, whose limit the paper gives as 0.4 mV/s.
_FAST_DRIFT_UV_PER_S = 600.0
_DRIFT_START_S = 1
# By this time the drift has passed the servo's threshold, and the servo steps in every period.
_SERVO_STEPPING_S = 6
# The servo follows this drift, and steps several times within the run.
_TRACKED_DRIFT_UV_PER_S = 300.0
_ACCURACY_RUN_S = 10


def offset_range(rig: Rig) -> None:
    """Measure the largest offset that the servo's search removes."""
    # The offsets are 1 mV apart around the paper's limit. Odd and even slots each get both signs.
    sizes_mv = np.linspace(130, 161, _NUM_CHANNELS)
    signs = np.resize([1, 1, -1, -1], _NUM_CHANNELS)
    model = Tdm32(cold_start=True, stores_servo=False)
    # The search takes a period of 1.36 s for the sign and for each of eight bits.
    trace = rig.record(model, duration_s=15.0, offsets_mv=sizes_mv * signs, settle_s=14.0)
    is_held = ~trace.saturated.any(axis=0)
    rig.fitted("Offset range from a cold start", paper=150, ours=sizes_mv[is_held].max(), unit="±mV")


def drift(rig: Rig) -> None:
    """Measure the fastest drift that the servo tracks (Section IV-A)."""
    duration_s = 24
    times_s = np.arange(duration_s * SLOW_RATE_HZ) / SLOW_RATE_HZ
    drifts_uv_per_s = [_FAST_DRIFT_UV_PER_S, _FAST_DRIFT_UV_PER_S / 2]
    ramps_uv = np.outer(np.maximum(times_s - _DRIFT_START_S, 0), drifts_uv_per_s)
    trace = rig.play(_MODE1_UNRANGED, NumpyRecording(ramps_uv.astype(np.float32), SLOW_RATE_HZ))
    # A drift that outruns the servo leaves the difference of the two rates in the output.
    late = trace.times_s > _SERVO_STEPPING_S
    left_uv_per_s = np.polyfit(trace.times_s[late], trace.uv[late, 0], deg=1)[0]
    rig.fitted("Fastest drift tracked", paper=0.4, ours=(_FAST_DRIFT_UV_PER_S - left_uv_per_s) / 1e3, unit="mV/s")

    panel = rig.panel("The servo under drift")
    panel.plot(trace.times_s, trace.uv / 1e3, label=[f"{each / 1e3:g} mV/s" for each in drifts_uv_per_s])
    rig.describe(panel, "Time (s)", "Mode-1 output (mV)")


def _error_uv(trace: Trace) -> float:
    """Measure how far the output lies from the input, in the band of field potentials."""
    return Analyser(trace.uv - trace.input_uv, trace.rate_hz).band_uv(low_hz=1, high_hz=200)


def accuracy_without_the_code(rig: Rig) -> None:
    """Compare the default profile with the chip as published, before and after its steps are undone."""
    times_s = np.arange(_ACCURACY_RUN_S * SLOW_RATE_HZ) / SLOW_RATE_HZ
    ramps_uv = np.outer(times_s, _TRACKED_DRIFT_UV_PER_S * np.array([1, 1, -1, -1])).astype(np.float32)
    # Without the servo's code, the host looks the loop's code up at the wrong place in the DAC's table.
    offsets_uv = 1e3 * rig.random_offsets_mv(ramps_uv.shape[1], largest_mv=20).astype(np.float32)
    conditions = {
        "drift of 0.3 mV/s": (ramps_uv, []),
        "motion of 100 mVpp": (np.zeros_like(ramps_uv), [Motion(amplitude_mvpp=100)]),
    }
    for condition, (levels_uv, sources) in conditions.items():
        truth = NumpyRecording(levels_uv + offsets_uv, SLOW_RATE_HZ)
        published = rig.play("tdm32-published", truth, sources)
        undone = undo_servo_steps(published.simulation.recording)
        traces = {
            "tdm32": rig.play("tdm32", truth, sources),
            "tdm32-published": published,
            "steps undone": Trace(published.simulation, undone, truth.get_num_channels(), settle_s=0),
        }
        for label, trace in traces.items():
            rig.derived(f"Error under {condition}: {label}", paper="not given", ours=_error_uv(trace), unit="µV rms")


MEASUREMENTS = (offset_range, drift, accuracy_without_the_code)
