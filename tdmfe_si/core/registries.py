"""Join neo's and SpikeInterface's registries whenever those packages are imported, before or after us."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import wrapt

from .spikeinterface_private import declare_fitted_arguments

# Every step that takes one recording: its class, its function, and the arguments that it fits.
_PIPELINE_STEPS = (
    ("AttenuateArtifactsRecording", "attenuate_artifacts", ()),
    ("CorrectDroopRecording", "correct_droop", ()),
    ("DecodeDeltaRecording", "decode_delta", ()),
    ("FillMaskedSamplesRecording", "fill_masked_samples", ("fitted",)),
    ("HostBandpassRecording", "host_bandpass", ()),
    ("HostFirSuppressionRecording", "host_fir_suppression", ()),
    ("HostHighpassRecording", "host_highpass", ()),
    ("HostNotchRecording", "host_notch", ()),
    ("RemoveMotionArtifactsRecording", "remove_motion_artifacts", ("fitted",)),
    ("RemoveStimArtifactsRecording", "remove_stim_artifacts", ("fitted",)),
    ("UndoServoStepsRecording", "undo_servo_steps", ("fitted",)),
)


def _deferred(name: str, fitted_arguments: tuple[str, ...]) -> Callable[..., Any]:
    # Importing the step here would re-enter SpikeInterface while it is still being imported.
    def step(recording: Any, **kwargs: Any) -> Any:
        return getattr(importlib.import_module("tdmfe_si"), name)(recording, **kwargs)

    step.__name__ = name
    declare_fitted_arguments(step, fitted_arguments)
    return step


def _join_pipelines(module: ModuleType) -> None:
    for class_name, name, fitted_arguments in _PIPELINE_STEPS:
        step = _deferred(name, fitted_arguments)
        module.PreprocessingPipeline.function_names_to_functions[name] = step
        # Without this, a pipeline recovered from a saved recording would silently lack the step.
        module.preprocessor_dict[class_name] = step


def register_on_import() -> None:
    wrapt.register_post_import_hook(lambda _: importlib.import_module("tdmfe_neo"), "neo")
    wrapt.register_post_import_hook(_join_pipelines, "spikeinterface.preprocessing.pipeline")
