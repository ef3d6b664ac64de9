"""Load, simulate, clean and archive recordings of multiplexed neural front-ends with SpikeInterface.

Names load on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING

from .core import registries

if TYPE_CHECKING:
    from tdmfe_neo import Flag as Flag

    from .benchmark.run import run_benchmark as run_benchmark
    from .extractor import read_tdmfe as read_tdmfe
    from .live.cleaner import LiveCleaner as LiveCleaner
    from .live.run import run_live as run_live
    from .nwb.batch import convert_folder as convert_folder
    from .nwb.export import write_nwb as write_nwb
    from .nwb.raw_codes import restore_tdmfe as restore_tdmfe
    from .opening import open_recording as open_recording
    from .opening.mne_raw import from_mne as from_mne
    from .opening.pulse_times import find_triggers as find_triggers
    from .opening.pulse_times import read_events as read_events
    from .opening.to_mne import to_mne as to_mne
    from .preprocessing.assess_cleaning import assess_cleaning as assess_cleaning
    from .preprocessing.attenuate_artifacts import attenuate_artifacts as attenuate_artifacts
    from .preprocessing.blank_spans import blank_spans as blank_spans
    from .preprocessing.correct_droop import correct_droop as correct_droop
    from .preprocessing.decode_delta import decode_delta as decode_delta
    from .preprocessing.estimate_calibration import estimate_calibration as estimate_calibration
    from .preprocessing.fill_masked_samples import fill_masked_samples as fill_masked_samples
    from .preprocessing.flags import get_flags as get_flags
    from .preprocessing.flags import get_saturation_mask as get_saturation_mask
    from .preprocessing.flags import get_spans as get_spans
    from .preprocessing.flags import get_stim_times as get_stim_times
    from .preprocessing.host_filters import host_bandpass as host_bandpass
    from .preprocessing.host_filters import host_highpass as host_highpass
    from .preprocessing.host_filters import host_notch as host_notch
    from .preprocessing.host_fir_suppression import host_fir_suppression as host_fir_suppression
    from .preprocessing.join_bands import join_bands as join_bands
    from .preprocessing.reconstruct_arl import reconstruct_arl as reconstruct_arl
    from .preprocessing.remove_motion_artifacts import remove_motion_artifacts as remove_motion_artifacts
    from .preprocessing.remove_stim_artifacts import find_stim_pulses as find_stim_pulses
    from .preprocessing.remove_stim_artifacts import remove_stim_artifacts as remove_stim_artifacts
    from .preprocessing.undo_servo_steps import undo_servo_steps as undo_servo_steps
    from .simulation.front_ends.base import Circuit as Circuit
    from .simulation.front_ends.base import FrontEnd as FrontEnd
    from .simulation.front_ends.profiles import get_front_end as get_front_end
    from .simulation.scenario import simulate_scenario as simulate_scenario
    from .simulation.simulate import simulate as simulate
    from .simulation.sources.continuous import ContinuousStimulator as ContinuousStimulator
    from .simulation.sources.electrodes import Electrodes as Electrodes
    from .simulation.sources.evoked import Evoked as Evoked
    from .simulation.sources.interference import Mains as Mains
    from .simulation.sources.interference import Motion as Motion
    from .simulation.sources.interference import Tone as Tone
    from .simulation.sources.lfp import generate_lfp as generate_lfp
    from .simulation.sources.spikes import Spikes as Spikes
    from .simulation.sources.stimulator import Stimulator as Stimulator
    from .views.before_after import plot_cleaning as plot_cleaning

# The module that defines each public name.
_MODULES = {
    "Flag": "tdmfe_neo",
    "read_tdmfe": ".extractor",
    "open_recording": ".opening",
    "read_events": ".opening.pulse_times",
    "find_triggers": ".opening.pulse_times",
    "from_mne": ".opening.mne_raw",
    "to_mne": ".opening.to_mne",
    "get_flags": ".preprocessing.flags",
    "get_saturation_mask": ".preprocessing.flags",
    "get_spans": ".preprocessing.flags",
    "get_stim_times": ".preprocessing.flags",
    "reconstruct_arl": ".preprocessing.reconstruct_arl",
    "decode_delta": ".preprocessing.decode_delta",
    "attenuate_artifacts": ".preprocessing.attenuate_artifacts",
    "correct_droop": ".preprocessing.correct_droop",
    "undo_servo_steps": ".preprocessing.undo_servo_steps",
    "estimate_calibration": ".preprocessing.estimate_calibration",
    "join_bands": ".preprocessing.join_bands",
    "host_highpass": ".preprocessing.host_filters",
    "host_bandpass": ".preprocessing.host_filters",
    "host_notch": ".preprocessing.host_filters",
    "host_fir_suppression": ".preprocessing.host_fir_suppression",
    "remove_stim_artifacts": ".preprocessing.remove_stim_artifacts",
    "find_stim_pulses": ".preprocessing.remove_stim_artifacts",
    "fill_masked_samples": ".preprocessing.fill_masked_samples",
    "remove_motion_artifacts": ".preprocessing.remove_motion_artifacts",
    "assess_cleaning": ".preprocessing.assess_cleaning",
    "blank_spans": ".preprocessing.blank_spans",
    "LiveCleaner": ".live.cleaner",
    "plot_cleaning": ".views.before_after",
    "simulate": ".simulation.simulate",
    "simulate_scenario": ".simulation.scenario",
    "generate_lfp": ".simulation.sources.lfp",
    "Electrodes": ".simulation.sources.electrodes",
    "Evoked": ".simulation.sources.evoked",
    "Mains": ".simulation.sources.interference",
    "Motion": ".simulation.sources.interference",
    "Tone": ".simulation.sources.interference",
    "Spikes": ".simulation.sources.spikes",
    "Stimulator": ".simulation.sources.stimulator",
    "ContinuousStimulator": ".simulation.sources.continuous",
    "Circuit": ".simulation.front_ends.base",
    "FrontEnd": ".simulation.front_ends.base",
    "get_front_end": ".simulation.front_ends.profiles",
    "run_live": ".live.run",
    "write_nwb": ".nwb.export",
    "restore_tdmfe": ".nwb.raw_codes",
    "convert_folder": ".nwb.batch",
    "run_benchmark": ".benchmark.run",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return importlib.import_module("tdmfe_neo").__version__
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


registries.register_on_import()
