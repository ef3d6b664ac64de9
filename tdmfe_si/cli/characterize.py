"""The command `tdmfe characterize`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def characterize(
    front_ends: Annotated[
        list[str] | None,
        Argument(
            help="tdm32 (default), tdm32-prototype, lms16, reconfigurable, bidirectional4, hermese96, ideal or all."
        ),
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="The HTML report.")] = Path("characterization.html"),
    real_data: Annotated[
        Path | None, Option(help="A real multi-channel recording, for delta encoding's range compression.")
    ] = None,
    stream: options.Stream = None,
    sampling_rate_hz: options.SamplingRate = None,
    gain_to_uv: options.Gain = None,
    seed: Annotated[int, Option(help="Draws the die and its noise.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure a model as a bench would, beside its paper's figures."""
    from tdmfe_neo.support.output import check_outputs

    from ..characterize import comparison
    from ..opening import open_recording

    check_outputs([output], overwrite, [real_data])
    recording = None
    if real_data is not None:
        recording = open_recording(
            real_data, stream_name=stream, sampling_rate_hz=sampling_rate_hz, gain_to_uv=gain_to_uv
        )
    rigs = comparison.measure(front_ends or ["tdm32"], seed, recording, progress_bar=True)
    print(comparison.as_text(rigs))
    comparison.write_html(rigs, output, overwrite)
    print(f"Wrote {output}")
