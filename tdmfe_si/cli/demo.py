"""The command `tdmfe demo`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from . import options


def demo(
    folder: Annotated[Path, Argument(help="Where to write.")] = Path("tdmfe-demo"),
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate the chip under a large artifact; write .tdmfe, NWB and a picture."""
    print("Simulating. The first run also compiles the chip's loop.", flush=True)
    from ..characterize.demo import run_demo

    paths, error_uv = run_demo(folder, overwrite)
    for path in paths:
        print(f"Wrote {path}")
    print(f"Mode-2 follows the input to {error_uv:.1f} µV rms.")
