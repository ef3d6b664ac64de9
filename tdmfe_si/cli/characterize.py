"""The command `tdmfe characterize`."""

import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def characterize(
    front_ends: Annotated[
        list[str] | None,
        Argument(
            help="tdm32 (default), tdm32-prototype, lms16, reconfigurable, bidirectional4, hermese96, ideal or all; "
            "or module:Class for your own. With a capture, the profile whose paper is shown."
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
    shorted: Annotated[Path | None, Option(help="A capture of shorted inputs, to measure instead of a model.")] = None,
    tone: Annotated[Path | None, Option(help="A capture of one sine, to measure instead of a model.")] = None,
    channel: Annotated[
        list[str] | None, Option(help="A channel of the capture, by id. Repeatable. By default, all.")
    ] = None,
    num_channels: options.NumChannels = None,
    dtype: options.Dtype = None,
) -> None:
    """Measure a model or a real capture as a bench would, beside the paper's figures."""
    from tdmfe_neo.errors import InputError
    from tdmfe_neo.support.output import check_outputs

    from ..characterize import comparison
    from ..opening import open_recording

    check_outputs([output], overwrite, [real_data, shorted, tone])
    read = functools.partial(
        open_recording,
        stream_name=stream,
        sampling_rate_hz=sampling_rate_hz,
        gain_to_uv=gain_to_uv,
        num_channels=num_channels,
        dtype=dtype,
    )
    captures = [(path, has_tone) for path, has_tone in ((shorted, False), (tone, True)) if path is not None]
    if captures:
        if real_data is not None:
            raise InputError("--real-data is replayed through a model, but a capture is measured as it is. Keep one.")
        rigs = [
            comparison.measure_capture(read(path), front_ends or [], has_tone=has_tone, channels=channel or [])
            for path, has_tone in captures
        ]
    elif channel:
        raise InputError("--channel chooses channels of a capture. Give one as --shorted or --tone.")
    else:
        recording = None if real_data is None else read(real_data)
        rigs = comparison.measure(front_ends or ["tdm32"], seed, recording, progress_bar=True)
    print(comparison.as_text(rigs))
    comparison.write_html(rigs, output, overwrite)
    print(f"Wrote {output}")
