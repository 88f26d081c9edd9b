"""Runs NIST's sclite, sc_stats and rover (Debian's sctk), for benchmarks and tests alike."""

import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from icefall_ts.formats.ctm import TimedWord, write_ctm
from icefall_ts.formats.transcripts import Transcripts, write_transcripts

Counts = tuple[int, int, int, int]
"""Reference words, substitutions, deletions and insertions."""


def is_installed() -> bool:
    return shutil.which("sctk") is not None


def sclite(ref: Transcripts, hyp: Transcripts, folder: Path, *options: str) -> list[Counts]:
    """The counts of each utterance of `ref`, in its order."""
    sgml = _align(ref, hyp, folder, "hyp", *options)
    return [counts for _, counts in sorted(_counts(sgml))]


def sclite_stm(stm: Path, ctm: Path) -> list[Counts]:
    """The counts of each segment that is scored."""
    arguments = ["-r", stm.name, "stm", "-h", ctm.name, "ctm", "-D", "-s", "-f", "0"]
    return [c for _, c in _counts(_run(stm.parent, "sclite", *arguments, "-o", "sgml", "stdout"))]


def sc_stats(
    ref: Transcripts, first: Transcripts, second: Transcripts, folder: Path
) -> tuple[int, float, float, float]:
    """Segments, mean, standard deviation and z of the matched-pairs test, to three decimals."""
    sgml = _align(ref, first, folder, "first") + _align(ref, second, folder, "second")
    _run(folder, "sc_stats", "-p", "-t", "mapsswe", "-v", "-n", "test", stdin=sgml)
    report = (folder / "test.stats.mapsswe").read_text()
    line = next(line for line in report.splitlines() if "MTCH_PR_RESULTS" in line)
    fields = dict(re.findall(r"\(([^:()]+): *([^()]*)\)", line))
    return int(fields["# segs"]), *(float(fields[k]) for k in ("mean", "std dev", "Z Stat"))


def rover(
    systems: Sequence[Mapping[str, Sequence[TimedWord]]],
    folder: Path,
    alpha: float = 1.0,
    null_confidence: float = 0.0,
    confidence: str = "average",
) -> dict[str, list[TimedWord]]:
    """What rover votes for. It needs every system to have words for every recording."""
    # rover never reads a last recording of one word, so each file ends in a longer one.
    padding = {"~": [TimedWord("~", float(start), 0.5, 1.0) for start in range(3)]}
    method = {"average": "meth1", "maximum": "maxconf", "sum": "avgconf"}[confidence]
    arguments = ["-m", method, "-a", str(alpha), "-c", str(null_confidence), "-s", "-f", "0"]
    for index, system in enumerate(systems):
        write_ctm(folder / f"{index}.ctm", {**system, **padding})
        arguments += ["-h", f"{index}.ctm", "ctm"]
    _run(folder, "rover", *arguments, "-o", "voted.ctm")
    # Its times may go backwards, so the words are taken in the order of the file.
    voted: dict[str, list[TimedWord]] = {name: [] for name in (*systems[0], *padding)}
    for line in (folder / "voted.ctm").read_text().splitlines():
        name, _, start, duration, word, sure = line.split()
        voted[name].append(TimedWord(word, float(start), float(duration), float(sure)))
    return {name: voted[name] for name in systems[0]}


def _align(ref: Transcripts, hyp: Transcripts, folder: Path, title: str, *options: str) -> str:
    for stem, side in (("ref", ref), (title, hyp)):
        renamed = {f"s-{index:07}": side.get(name, ()) for index, name in enumerate(ref)}
        write_transcripts(folder / f"{stem}.trn", renamed)
    arguments = ["-r", "ref.trn", "trn", "-h", f"{title}.trn", "trn", title, "-i", "rm", "-s"]
    return _run(folder, "sclite", *arguments, *options, "-f", "0", "-o", "sgml", "stdout")


def _counts(sgml: str) -> list[tuple[str, Counts]]:
    found = []
    for name, body in re.findall(r'<PATH id="(.*?)".*?>\n(.*?)</PATH>', sgml, re.DOTALL):
        marks = re.findall(r"(?:^|:)([CSDI]),", body)
        wrong = [marks.count(mark) for mark in "SDI"]
        found.append((name, (len(marks) - wrong[2], wrong[0], wrong[1], wrong[2])))
    return found


def _run(folder: Path, *command: str, stdin: str = "") -> str:
    done = subprocess.run(
        ["sctk", *command], cwd=folder, input=stdin, capture_output=True, text=True, timeout=600
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr[-500:]}")
    return done.stdout
