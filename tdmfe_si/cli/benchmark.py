"""The command `tdmfe benchmark`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options

_DEFAULT_FOLDER = Path("tdmfe-benchmark")


def benchmark(
    folder: Annotated[Path, Argument(help="Where to write. A sweep into the same folder resumes.")] = _DEFAULT_FOLDER,
    scenario: Annotated[
        list[str] | None, Option(help="A built-in name or a TOML file. Repeatable; by default all built-in ones.")
    ] = None,
    front_end: Annotated[
        list[str] | None, Option(help="A profile, module:Class, or all. Repeatable; by default each scenario's own.")
    ] = None,
    method: Annotated[
        list[str] | None, Option(help="A built-in name or module:function. Repeatable; by default all built-in ones.")
    ] = None,
    seeds: Annotated[int, Option(help="How many seeds to run.", min=1)] = 3,
    first_seed: Annotated[int, Option(help="The first of them.", min=0)] = 0,
    duration_s: Annotated[float | None, Option(help="By default each scenario's own.")] = None,
    num_channels: Annotated[int, Option(help="How many channels carry signal and are scored.", min=1)] = 8,
    ground_truth: Annotated[Path | None, Option(help="Your own recording as the truth.")] = None,
    stream: options.Stream = None,
    sampling_rate_hz: options.SamplingRate = None,
    gain_to_uv: options.Gain = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Start afresh, and replace the folder's results.")] = False,
) -> None:
    """Score artifact removal: scenarios x front-ends x methods x seeds."""
    from .. import open_recording, run_benchmark

    truth = None
    if ground_truth is not None:
        truth = open_recording(
            ground_truth, stream_name=stream, sampling_rate_hz=sampling_rate_hz, gain_to_uv=gain_to_uv
        )
    results = run_benchmark(
        folder,
        scenarios=scenario or None,
        front_ends=front_end or None,
        methods=method or None,
        seeds=range(first_seed, first_seed + seeds),
        ground_truth=truth,
        duration_s=duration_s,
        num_channels=num_channels,
        n_jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
        progress_bar=True,
    )
    print(results)
    print(f"Wrote {results.csv_path} and {results.html_path}")
