"""The options that several commands share, so that they mean the same in all."""

import argparse
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.symbols import read_symbols

LATTICE_HELP = "a file or folder of lattices (icefall_ts, Kaldi, HTK SLF, k2) or n-best lists"
TOPOLOGIES = ("ctc", "chain", "three-state")
CONTEXT_WIDTHS = {"monophone": 1, "left-biphone": 2, "triphone": 3}
SCALES = (
    ("--lm-scale", 1.0, "multiplies LM scores"),
    ("--acoustic-scale", 1.0, "multiplies acoustic scores; for posteriors, 1 / LM weight"),
    ("--word-penalty", 0.0, "is subtracted for each word"),
)
_SEARCH_OPTIONS: dict[str, tuple[type, float, str]] = {
    "beam": (float, 18.0, "drop states this far behind the best"),
    "max_active": (int, 7000, "the most states kept at a frame"),
    "min_active": (int, 200, "the fewest states kept at a frame"),
    "lattice_beam": (float, 8.0, "keep word sequences this close to the best"),
    "max_density": (int, 500, "the most graph arcs a frame from which a lattice is made"),
    "acoustic_scale": (float, 1.0, "weight of the frame scores"),
    "lm_scale": (float, 1.0, "weight of the language model and lexicon"),
    "word_penalty": (float, 0.0, "cost of each word"),
    "frame_shift": (float, 0.03, "seconds from one frame of scores to the next"),
}


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--words", metavar="FILE", help="words.txt, to spell integer word ids")
    parser.add_argument(
        "--frame-shift",
        type=float,
        default=0.01,
        metavar="SECONDS",
        help="of Kaldi and k2 lattices (default: %(default)s)",
    )


def word_table(args: argparse.Namespace) -> dict[str, int] | None:
    return read_symbols(args.words) if args.words else None


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--topology", choices=TOPOLOGIES, default="ctc", help="(default: ctc)")
    parser.add_argument(
        "--tree",
        action="append",
        help="a tree file, or `monophone` (the default); once a system for joint decoding",
    )


def load_trees(names: Sequence[str] | None) -> list[Any]:
    """A `Tree` for each file, and None for each `monophone`, which is the default."""
    from icefall_ts.trees import Tree

    return [None if name == "monophone" else Tree.load(name) for name in names or ["monophone"]]


def read_systems(paths: Sequence[str], graph: Any) -> list[Any]:
    """Each system's frame scores, unless they are known to be of another tree than the graph's."""
    from icefall_ts.formats.frame_scores import outputs_id_of, read_frame_scores

    systems = [read_frame_scores(path) for path in paths]
    graph.check_outputs([outputs_id_of(system) for system in systems], paths)
    return systems


def check_trees(
    paths: Sequence[str], lang_dir: str, topologies: Sequence[str], trees: Sequence[Any]
) -> None:
    """The same check against flags. One topology or one tree serves all the systems."""
    from icefall_ts.compile.lang import Lang
    from icefall_ts.compile.topology import Topology
    from icefall_ts.formats.frame_scores import outputs_id_of, read_frame_scores

    for path, topology, tree in zip(paths, cycle(topologies), cycle(trees)):
        if stored := outputs_id_of(read_frame_scores(path)):
            given = Topology.named(topology).outputs_id(tree, Lang(lang_dir).tokens)
            if stored != given:
                raise InputError(
                    f"{path}: has the outputs {stored}, but --lang-dir, --topology and its --tree "
                    f"give {given}"
                )


def add_search_options(parser: argparse.ArgumentParser) -> None:
    for name, (kind, default, meaning) in _SEARCH_OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(
            flag, type=kind, default=default, help=f"{meaning} (default: {default})"
        )


def search_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _SEARCH_OPTIONS}
