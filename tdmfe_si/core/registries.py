"""Join neo's and SpikeInterface's registries whenever those packages are imported, before or after us."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import wrapt

from .spikeinterface_private import declare_fitted_arguments


class _PipelineStep(NamedTuple):
    """A step that takes one recording, and so can stand in a SpikeInterface pipeline."""

    class_name: str
    function_name: str
    fitted_arguments: tuple[str, ...] = ()


_PIPELINE_STEPS = (
    _PipelineStep("AttenuateArtifactsRecording", "attenuate_artifacts"),
    _PipelineStep("BlankSpansRecording", "blank_spans", ("fitted",)),
    _PipelineStep("CorrectDroopRecording", "correct_droop"),
    _PipelineStep("DecodeDeltaRecording", "decode_delta"),
    _PipelineStep("FillMaskedSamplesRecording", "fill_masked_samples", ("fitted",)),
    _PipelineStep("HostBandpassRecording", "host_bandpass"),
    _PipelineStep("HostFirSuppressionRecording", "host_fir_suppression"),
    _PipelineStep("HostHighpassRecording", "host_highpass"),
    _PipelineStep("HostNotchRecording", "host_notch"),
    _PipelineStep("RemoveMotionArtifactsRecording", "remove_motion_artifacts", ("fitted",)),
    _PipelineStep("RemoveStimArtifactsRecording", "remove_stim_artifacts", ("fitted",)),
    _PipelineStep("UndoServoStepsRecording", "undo_servo_steps", ("fitted",)),
)


def _deferred(name: str, fitted_arguments: tuple[str, ...]) -> Callable[..., object]:
    """A stand-in for a step's function, which imports it when called.

    Importing the step at once would re-enter SpikeInterface while it is still being imported.
    """

    def step(recording: object, **kwargs: object) -> object:
        return getattr(importlib.import_module("tdmfe_si"), name)(recording, **kwargs)

    step.__name__ = name
    declare_fitted_arguments(step, fitted_arguments)
    return step


def _join_pipelines(module: ModuleType) -> None:
    for class_name, function_name, fitted_arguments in _PIPELINE_STEPS:
        step = _deferred(function_name, fitted_arguments)
        module.PreprocessingPipeline.function_names_to_functions[function_name] = step
        # Without this, a pipeline recovered from a saved recording would silently lack the step.
        module.preprocessor_dict[class_name] = step


def register_on_import() -> None:
    """Register the reader with neo and the steps with SpikeInterface, as soon as each is imported."""
    wrapt.register_post_import_hook(lambda _: importlib.import_module("tdmfe_neo"), "neo")
    wrapt.register_post_import_hook(_join_pipelines, "spikeinterface.preprocessing.pipeline")
