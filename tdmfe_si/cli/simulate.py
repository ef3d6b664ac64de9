"""The command `tdmfe simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def simulate(
    output: Annotated[Path, Argument(help="The .tdmfe file to write.")],
    scenario: Annotated[
        str,
        Option(
            help="A TOML file, or one of: no-artifact, dbs, evoked, microstimulation, two-rates, "
            "charge-imbalance, motion, cortical-mapping, adaptive-dbs, multi-site, tacs."
        ),
    ] = "no-artifact",
    ground_truth: Annotated[
        Path | None, Option(help="A recording to use as the truth: a recorder's file, NWB or .npy.")
    ] = None,
    front_end: Annotated[str | None, Option(help="A profile, such as tdm32-mode1, or module:Class.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", help="A front-end setting, such as sensing=bipolar. Repeatable.")
    ] = None,
    duration_s: Annotated[float | None, Option(help="By default the scenario's, or all of --ground-truth.")] = None,
    seed: Annotated[int | None, Option(help="The same seed gives the same bytes.")] = None,
    nwb: Annotated[Path | None, Option(help="Also write this NWB file, with the truth and the artifact.")] = None,
    metadata: options.MetadataFile = None,
    stream: options.Stream = None,
    sampling_rate_hz: options.SamplingRate = None,
    gain_to_uv: options.Gain = None,
    gap_tolerance_ms: options.GapTolerance = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Record synthetic or real signals with a model of a front-end."""
    from tdmfe_neo.support.output import check_outputs, check_suffix

    from ..opening import open_recording
    from ..simulation.front_ends.profiles import get_front_end
    from ..simulation.scenario import read_scenario, simulate_scenario

    check_outputs([output, nwb], overwrite, [scenario, ground_truth, metadata])
    check_suffix(output, ".tdmfe")
    if nwb is not None:
        check_suffix(nwb, ".nwb")
        from ..nwb.export import write_nwb
        from ..nwb.metadata import read_metadata

        # Faulty metadata is refused before the long work.
        read_metadata(metadata)
    truth = None
    if ground_truth is not None:
        truth = open_recording(
            ground_truth,
            stream_name=stream,
            gap_tolerance_ms=gap_tolerance_ms,
            sampling_rate_hz=sampling_rate_hz,
            gain_to_uv=gain_to_uv,
        )
    profile = front_end or read_scenario(scenario).front_end
    model = get_front_end(profile, **options.parse_settings(settings))
    simulation = simulate_scenario(
        scenario,
        output,
        front_end=model,
        ground_truth=truth,
        duration_s=duration_s,
        seed=seed,
        overwrite=overwrite,
        progress_bar=True,
    )
    recording = simulation.recording
    print(
        f"Wrote {output}: {recording.get_num_channels()} channels, {recording.get_total_duration():.3f} s at "
        f"{recording.sampling_frequency:.1f} Hz, {len(simulation.pulse_times_s)} pulses"
    )
    if nwb is not None:
        options.report_nwb(write_nwb(simulation, nwb, metadata, overwrite=overwrite, progress_bar=True))
