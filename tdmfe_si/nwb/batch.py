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
    """`status` is "converted", "skipped" or "failed"; `message` has the error or the warnings."""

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
    """Convert every .tdmfe file under `folder`. Returns (source, nwb_path, status, message) for each.

    A file that fails does not stop the others. Outputs that exist are skipped, so a second call resumes.

    Parameters
    ----------
    metadata
        For all files. A YAML, TOML or JSON file beside a recording, with the same stem, adds to it.
    n_jobs
        Local processes; by default one a core.
    scheduler
        The address of a Dask scheduler to use instead. Its workers must see both folders.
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
