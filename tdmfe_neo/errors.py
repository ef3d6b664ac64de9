"""The project's exceptions. Each message names the place, what was found and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class TdmfeError(Exception):
    """The base of every error that tdmfe raises on purpose.

    Each such error is also a `ValueError` or an `OSError`.

    Examples
    --------
    >>> from tdmfe_neo import ChipConfig, TdmfeError
    >>> try:
    ...     ChipConfig(num_channels=17)
    ... except TdmfeError as error:
    ...     print(error)
    num_channels = 17 is odd, ...
    """


class InputError(TdmfeError, ValueError):
    """An argument, a setting or the content of an input cannot be used."""


class DamagedFileError(InputError):
    """A recording has lost, repeated, reordered or corrupt data.

    Open the file with `gap_tolerance_ms` to read what is left of it.

    Examples
    --------
    >>> import tdmfe_neo
    >>> with tdmfe_neo.TdmfeWriter("lossy.tdmfe", tdmfe_neo.ChipConfig(mode=1)) as writer:
    ...     writer.write(words=[[0] * 32] * 100)
    ...     writer.skip(5)
    ...     writer.write(words=[[0] * 32] * 100)
    >>> try:
    ...     reader = tdmfe_neo.TdmfeIO("lossy.tdmfe")
    ... except tdmfe_neo.DamagedFileError:
    ...     print("Frames were lost.")
    Frames were lost.
    """


class FileAccessError(TdmfeError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """An input does not exist."""


class OutputExistsError(FileAccessError, FileExistsError):
    """An output exists, and overwriting was not asked for."""


class TdmfeWarning(UserWarning):
    """The work went on, but there is something that you should know about its result.

    Examples
    --------
    A script that runs unattended can turn these warnings into errors.

    >>> import warnings
    >>> from tdmfe_neo import TdmfeWarning
    >>> warnings.simplefilter("error", TdmfeWarning)
    """


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors while reading `path` into ours."""
    try:
        yield
    except TdmfeError:
        raise
    except FileNotFoundError as error:
        raise MissingFileError(f"{path}: no such file. Check the name and the folder.") from error
    except OSError as error:
        raise FileAccessError(
            f"{path}: cannot be read ({error.strerror or error}). Check that it is a file you may read."
        ) from error


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or section in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from error
