"""Outputs that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import FileAccessError, InputError, OutputExistsError, TdmfeError

PathLike = str | os.PathLike[str]
# A scratch file keeps this much of its output's name, since file systems limit the length of a name.
_SCRATCH_NAME_CHARACTERS = 100
# A random tag keeps apart the scratch files of jobs that write the same output.
_SCRATCH_TAG_BYTES = 4
# The formats that somebody might hope to get by naming an output so.
_FORMAT_SUFFIXES = frozenset(
    {".tdmfe", ".nwb", ".zarr", ".npy", ".npz", ".mat", ".dat", ".bin", ".raw", ".pkl", ".wav"}
    | {".edf", ".bdf", ".fif", ".set", ".fdt", ".vhdr", ".vmrk", ".eeg", ".abf", ".smr", ".plx", ".nex", ".nix"}
    | {".rhd", ".rhs", ".ncs", ".nev", ".tsq", ".tev", ".continuous", *(f".ns{digit}" for digit in range(1, 7))}
    | {".csv", ".tsv", ".txt", ".xlsx", ".json", ".yaml", ".toml", ".html", ".pdf", ".png", ".svg", ".jpg"}
)


def check_suffix(path: PathLike, *own_suffixes: str) -> None:
    """Refuse an output whose name promises another format. A suffix that no format claims is the user's affair."""
    suffix = Path(path).suffix.lower()
    if suffix in _FORMAT_SUFFIXES and suffix not in own_suffixes:
        raise InputError(
            f"{path} would hold {own_suffixes[0]} data under the name of a {suffix} file. "
            f"End its name in {own_suffixes[0]}."
        )


def check_output(path: Path, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that would replace an input, or any file unless asked."""
    if not path.exists():
        return
    if any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is an input of this job too. Choose another name for the output.")
    if path.is_dir():
        raise OutputExistsError(f"{path} is a folder. Give the name of a file to write.")
    if not overwrite:
        raise OutputExistsError(f"{path} exists. Choose another name, or pass overwrite=True (--overwrite).")


def check_outputs(paths: Iterable[Path | None], overwrite: bool, inputs: Iterable[PathLike | None] = ()) -> None:
    """Check all of a command's outputs before its work begins."""
    outputs = [path for path in paths if path]
    sources = [source for source in inputs if source]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError(f"two of the outputs {', '.join(map(str, outputs))} are one file. Name them apart.")
    for path in outputs:
        check_output(path, overwrite, sources)


@contextmanager
def atomic_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and rename it if the block succeeds."""
    path = Path(path)
    check_output(path, overwrite, inputs)
    scratch = path.with_name(f"{path.name[:_SCRATCH_NAME_CHARACTERS]}.{secrets.token_hex(_SCRATCH_TAG_BYTES)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        # Another process may have taken the name during a long job.
        check_output(path, overwrite)
        scratch.replace(path)
    except TdmfeError:
        raise
    except OSError as error:
        raise FileAccessError(
            f"{path} was not written: {error.strerror or error}. "
            "Check the folder's permissions and its free space, then run the job again."
        ) from error
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def write_text(path: PathLike, text: str, overwrite: bool) -> None:
    """Write UTF-8, with the same line ends on every platform."""
    with atomic_output(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
