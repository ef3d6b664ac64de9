"""Convert a folder of recordings."""

import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from tdmfe_neo.errors import InputError, reading
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.parallel import explain, run_jobs
from tdmfe_neo.support.progress import track

from .export import write_nwb
from .metadata import METADATA_SUFFIXES, Metadata, read_metadata


class Conversion(NamedTuple):
    """What `convert_folder` did with one file.

    Parameters
    ----------
    source : pathlib.Path
        The .tdmfe file.
    nwb_path : pathlib.Path
        The NWB file that belongs to it.
    status : str
        One of "converted", "skipped" and "failed".
    message : str, default ""
        The error, the warnings or the reason for skipping. It is empty if there is nothing to say.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> [conversion] = ts.convert_folder(".", "archive", n_jobs=1)
    >>> conversion.nwb_path.name, conversion.status
    ('rat.nwb', 'converted')
    """

    source: Path
    nwb_path: Path
    status: str
    message: str = ""


def _own_metadata(source: Path) -> Metadata:
    """Read the metadata file that lies beside a recording and has its stem, if there is one."""
    for suffix in METADATA_SUFFIXES:
        if source.with_suffix(suffix).is_file():
            return read_metadata(source.with_suffix(suffix))
    return Metadata()


def _convert(
    job: Conversion, *, shared: Metadata, gap_tolerance_ms: float | None, raw_codes: bool, overwrite: bool
) -> Conversion:
    """Convert one file. Its warnings go into the result, since a worker's own would not reach the user."""
    metadata = shared | _own_metadata(job.source)
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_nwb(
            job.source,
            job.nwb_path,
            metadata,
            gap_tolerance_ms=gap_tolerance_ms,
            raw_codes=raw_codes,
            overwrite=overwrite,
        )
    distinct_warnings = dict.fromkeys(str(warning.message) for warning in caught or ())
    return job._replace(status="converted", message=" ".join(distinct_warnings))


def convert_folder(
    folder: PathLike,
    output_folder: PathLike,
    metadata: Mapping[str, object] | PathLike | None = None,
    *,
    gap_tolerance_ms: float | None = None,
    raw_codes: bool = True,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> list[Conversion]:
    """Convert every .tdmfe file in a folder and its subfolders to NWB.

    A file that fails does not stop the others. Outputs that exist are skipped, so a second call resumes the work.

    Parameters
    ----------
    folder : path
        The folder to search.
    output_folder : path
        The folder for the NWB files, which keep the names and subfolders of their sources.
    metadata : mapping or path, optional
        The metadata that all files share, as in `write_nwb`. A YAML, TOML or JSON file beside a recording, with the
        same stem, adds to it.
    gap_tolerance_ms : float, optional
        The longest gap of lost data to fill, in ms. Filled samples are flagged, and a longer gap starts a new segment,
        so every sample keeps its true time. By default, a damaged file is refused.
    raw_codes : bool, default True
        Whether to store the recorder's raw codes too, so that `restore_tdmfe` can rebuild each file.
    n_jobs : int, optional
        The number of processes to use. By default, there is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler whose workers see both folders. By default, the work is done on this computer.
    overwrite : bool, default False
        Whether to convert a file again when its output exists.
    progress_bar : bool, default False
        Whether to show the progress on a terminal.

    Returns
    -------
    list of Conversion
        For each file, its `source`, `nwb_path`, `status` ("converted", "skipped" or "failed") and `message`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> [each.status for each in ts.convert_folder(".", "archive", n_jobs=1)]
    ['converted']
    """
    folder = Path(folder).absolute()
    shared = read_metadata(metadata)
    with reading(folder):
        sources = sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".tdmfe" and path.is_file())
    if not sources:
        raise InputError(f"{folder} holds no .tdmfe file. Check the folder.")
    if "identifier" in shared.session and len(sources) > 1:
        raise InputError("NWBFile.identifier must differ between files. Leave it out of the shared metadata.")
    # Each file counts as skipped until the outcome of its job takes that place.
    results = {}
    for source in sources:
        nwb_path = Path(output_folder).absolute() / source.relative_to(folder).with_suffix(".nwb")
        results[source] = Conversion(source, nwb_path, "skipped", "The output exists.")
    jobs = [job for job in results.values() if overwrite or not job.nwb_path.exists()]
    convert = functools.partial(
        _convert, shared=shared, gap_tolerance_ms=gap_tolerance_ms, raw_codes=raw_codes, overwrite=overwrite
    )
    outcomes = run_jobs(convert, jobs, n_jobs, scheduler)
    for job, outcome in track(outcomes, "Converting", progress_bar, len(jobs)):
        if isinstance(outcome, Exception):
            results[job.source] = job._replace(status="failed", message=explain(outcome))
        else:
            results[job.source] = outcome
    return list(results.values())
