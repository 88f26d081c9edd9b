"""Error counts, the matched-pairs test and ROVER beside NIST's programs, on real decodes.

    python benchmarks/against_sctk.py exp/an4

It reads the hypotheses that the experiment's results.json names, and the hyp.ctm beside
each. It needs Debian's sctk.
"""

import argparse
import itertools
import json
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import nist_tools

from icefall_ts.combine import rover_combine
from icefall_ts.formats.ctm import TimedWord, read_ctm
from icefall_ts.formats.files import read_text
from icefall_ts.formats.transcripts import Transcripts, read_transcripts
from icefall_ts.scoring import ErrorCounts, matched_pairs, word_errors

Recordings = Mapping[str, list[TimedWord]]

# alpha, the confidence of no word, and how confidences are pooled.
VOTINGS = ((1.0, 0.0, "average"), (0.5, 0.7, "average"), (0.5, 0.7, "maximum"), (0.5, 0.7, "sum"))


def totals(counts: ErrorCounts) -> nist_tools.Counts:
    return counts.words, counts.substitutions, counts.deletions, counts.insertions


def error_counts(ref: Transcripts, hyps: Mapping[str, Transcripts], folder: Path) -> Iterator[str]:
    yield "| System | Sub, del, ins | With `--sclite` | sclite | Utterances that differ |"
    yield "|---|---|---|---|---|"
    for name, hyp in hyps.items():
        theirs, ours = nist_tools.sclite(ref, hyp, folder), word_errors(ref, hyp, sclite=True)
        each = [totals(ErrorCounts({key: pairs})) for key, pairs in ours.alignments.items()]
        differ = sum(a != b for a, b in zip(each, theirs, strict=True))
        cells = totals(word_errors(ref, hyp)), totals(ours), [sum(c) for c in zip(*theirs)]
        shown = " | ".join(", ".join(map(str, cell[1:])) for cell in cells)
        yield f"| {name} | {shown} | {differ} of {len(ref)} |"


def significance(ref: Transcripts, hyps: Mapping[str, Transcripts], folder: Path) -> Iterator[str]:
    yield "| Systems | Segments | sc_stats | z | sc_stats |"
    yield "|---|---|---|---|---|"
    for first, second in itertools.combinations(hyps, 2):
        ours = matched_pairs(ref, hyps[first], hyps[second])
        segments, _, _, z = nist_tools.sc_stats(ref, hyps[first], hyps[second], folder)
        yield f"| {first}, {second} | {ours.segments} | {segments} | {ours.z:.3f} | {z:.3f} |"


def voting(ref: Transcripts, systems: list[Recordings], folder: Path) -> Iterator[str]:
    names = [name for name in ref if all(system.get(name) for system in systems)]
    ref = {name: ref[name] for name in names}
    systems = [{name: system[name] for name in names} for system in systems]
    yield f"ROVER on the {len(names)} utterances where all {len(systems)} systems have words:\n"
    yield "| Alpha, null confidence, pooling | Errors | rover | Utterances that differ |"
    yield "|---|---|---|---|"
    for options in VOTINGS:
        voted = rover_combine(systems, None, *options), nist_tools.rover(systems, folder, *options)
        ours, theirs = ({k: [w.word for w in words] for k, words in v.items()} for v in voted)
        differ = [name for name in names if ours[name] != theirs[name]]
        errors = " | ".join(str(word_errors(ref, hyp).errors) for hyp in (ours, theirs))
        shown = " ".join([str(len(differ)), *differ[:5]])
        yield f"| {', '.join(map(str, options))} | {errors} | {shown} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="a folder with results.json")
    parser.add_argument("--voters", nargs="+", help="for ROVER (default: teacher-1 onwards)")
    parser.add_argument("--dev", action="store_true", help="take dev decodes, not test decodes")
    args = parser.parse_args()
    if not nist_tools.is_installed():
        sys.exit("this needs NIST's tools: apt-get install sctk")
    results = json.loads(read_text(args.experiment / "results.json"))
    paths = {
        name: args.experiment / (system["dev"] if args.dev else system)["hyp"]
        for name, system in results["systems"].items()
    }
    ref = read_transcripts(args.experiment / results["dev_ref" if args.dev else "ref"])
    hyps = {name: read_transcripts(path) for name, path in paths.items()}
    voters = args.voters or [name for name in paths if name.startswith("teacher-")]
    with tempfile.TemporaryDirectory() as folder:
        print(*error_counts(ref, hyps, Path(folder)), "", sep="\n")
        print(*significance(ref, hyps, Path(folder)), "", sep="\n")
        if len(voters) > 1:
            systems = [read_ctm(paths[name].with_suffix(".ctm")) for name in voters]
            print(*voting(ref, systems, Path(folder)), sep="\n")


if __name__ == "__main__":
    main()
