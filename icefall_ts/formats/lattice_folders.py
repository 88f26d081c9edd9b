"""Which files of a folder hold lattices, as the tool that filled it leaves them."""

import logging
import re
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_text

logger = logging.getLogger(__name__)

_KALDI_JOB = re.compile(r"lat\.(\d+)(\.gz)?")
_OURS = "lattices.npz"
_NO_LATTICE = re.compile(
    r"\..*|.*~|.*\.(log|scp|mlf|rec|lab|ctm|trn|stm|json|yaml|md|list|lst|cfg|conf|sh|py)(\.gz)?|"
    r"(readme|words|tokens|hyp|(recogs|errs|wer-summary)-.*)(\.txt)?|log-decode.*|"
    r"num_jobs|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)


def lattice_files(folder: Path) -> list[Path]:
    """Kaldi's lat.N.gz, or an experiment's lattices.npz, or else all but logs, lists and such."""
    files = sorted(path for path in folder.iterdir() if path.is_file())
    jobs = [(int(found[1]), path) for path in files if (found := _KALDI_JOB.fullmatch(path.name))]
    if jobs:
        return _of_the_last_run(folder, sorted(jobs))
    if (folder / _OURS).is_file() and (folder / "stamp.json").is_file():
        return [folder / _OURS]
    return [path for path in files if not _NO_LATTICE.fullmatch(path.name)]


def _of_the_last_run(folder: Path, jobs: list[tuple[int, Path]]) -> list[Path]:
    """Kaldi says in num_jobs how many there should be, and leaves those of a run that had more."""
    counter = folder / "num_jobs"
    if not counter.is_file():
        return [path for _, path in jobs]
    if not (count := read_text(counter).strip()).isdecimal():
        raise InputError(f"{counter}: expected a number, found {count[:40]!r}")
    numbers = {number for number, _ in jobs}
    if lacking := next((n for n in range(1, int(count) + 1) if n not in numbers), None):
        raise InputError(
            f"{folder}: lacks lat.{lacking}.gz, though num_jobs is {count}; finish the decoding, "
            "or name the files to read"
        )
    if stale := [path.name for number, path in jobs if number > int(count)]:
        logger.warning(
            "%s: num_jobs is %s, so these are not read: %s", folder, count, " ".join(stale)
        )
    return [path for number, path in jobs if number <= int(count)]
