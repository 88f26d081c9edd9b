"""icefall-ts tree: statistics, growth, comparison, pictures and Kaldi's format."""

import argparse
import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from icefall_ts.cli.options import CONTEXT_WIDTHS
from icefall_ts.errors import InputError
from icefall_ts.progress import progress

if TYPE_CHECKING:
    from icefall_ts.trees import Alignment, TreeStats

logger = logging.getLogger(__name__)

_NUM_STATES = {"ctc": 1, "chain": 2, "three-state": 3}


def register(commands: Any) -> None:
    parser = commands.add_parser("tree", help="grow, compare, draw and convert decision trees")
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    def action(name: str, run: Any, summary: str) -> Any:
        added = actions.add_parser(name, help=summary, description=summary)
        added.set_defaults(run=run)
        return added.add_argument

    add = action("stats", _stats, "gather statistics from alignments and features")
    add("lang_dir", metavar="LANG_DIR", type=Path, help="a lang directory in icefall's layout")
    add("cuts", metavar="CUTS", help="a lhotse CutSet with features; one shard of the data will do")
    add(
        "alignments", metavar="ALIGNMENTS", help="a file of them, or the folder of `align` for CUTS"
    )
    add("output", metavar="OUT", help="the file to write")
    add("--context", choices=CONTEXT_WIDTHS, default="left-biphone", help="default: %(default)s")
    add("--topology", choices=_NUM_STATES, default="chain", help="default: %(default)s")
    add("--subsampling-factor", type=int, default=3, help="of the aligning model (default: 3)")

    add = action("merge", _merge, "add up shards of statistics")
    add("stats", metavar="STATS", nargs="+", help="tree statistics; shards are added up")
    add("-o", "--output", metavar="OUT", required=True, help="the file to write")

    add = action("questions", _questions, "find questions by clustering the phones")
    add("stats", metavar="STATS", nargs="+", help="tree statistics; shards are added up")
    add("-o", "--output", metavar="OUT", required=True, help="the file to write")

    add = action("grow", _grow, "grow a greedy, random-forest or directed tree")
    add("stats", metavar="STATS", nargs="+", help="tree statistics; shards are added up")
    add("-o", "--output", metavar="OUT", required=True, type=Path, help="the file to write")
    add("--num-leaves", type=int, help="stop at this many leaves")
    add("--min-gain", type=float, default=0.0, help="stop at this gain in log likelihood")
    add("--min-count", type=float, default=20.0, help="frames a leaf (default: %(default)s)")
    add("--questions", metavar="FILE", help="one set of phones a line (default: by clustering)")
    add("--forest", metavar="N", type=int, help="N distinct random trees; tree.npz: tree-1.npz...")
    add("--n-best", type=int, help="draw each split from the n best (default: 1; 5 in a forest)")
    add("--seed", type=int, default=0, help="of the random draws (default: %(default)s)")
    add("--directed", metavar="STATS", nargs="+", help="weighted statistics that choose questions")

    add = action("info", _info, "print a tree's size and fingerprint")
    add("tree", metavar="TREE", help="a tree file")

    add = action("draw", _draw, "draw a tree")
    add("tree", metavar="TREE", help="a tree file")
    add("output", metavar="OUT", help="a name that ends in .svg or .dot")
    add("--phones", metavar="PHONE", nargs="+", help="only these centre phones")

    add = action("intersect", _intersect, "make the tree whose leaves are the intersect states")
    add("trees", metavar="TREE", nargs="+", help="tree files")
    add("-o", "--output", metavar="OUT", required=True, help="the file to write")

    add = action("divergence", _divergence, "print the divergence between each pair of trees")
    add("trees", metavar="TREE", nargs="+", help="tree files")
    add(
        "--stats",
        metavar="STATS",
        nargs="+",
        required=True,
        help="tree statistics; shards are added up",
    )
    add("--json", action="store_true", help="print JSON")

    add = action("from-kaldi", _from_kaldi, "read a Kaldi tree, binary or text")
    add("tree", metavar="KALDI_TREE", help="Kaldi's tree file")
    add("phones", metavar="PHONES", help="its phones.txt")
    add("output", metavar="OUT", help="the file to write")
    add("--num-states", type=int, help="pdf classes a phone (default: as the questions imply)")
    add("--lang-dir", type=Path, help="renumber the phones as in this directory's tokens.txt")

    add = action("to-kaldi", _to_kaldi, "write a Kaldi tree")
    add("tree", metavar="TREE", help="a tree file")
    add("output", metavar="KALDI_TREE", help="the file to write")
    add("--phones", metavar="FILE", help="also write phones.txt here")
    add("--text", action="store_true", help="text, not binary")


def _load_stats(paths: list[str]) -> "TreeStats":
    from icefall_ts.trees import TreeStats

    return TreeStats.merge(TreeStats.load(path) for path in paths)


def _stats(args: argparse.Namespace) -> None:
    from icefall_ts.teachers.cuts import load_features, read_cuts
    from icefall_ts.trees import TreeStats
    from icefall_ts.trees.kaldi import read_phones
    from icefall_ts.trees.stats import at_model_rate

    if args.subsampling_factor < 1:
        raise InputError("--subsampling-factor must be at least 1")
    phones = read_phones(args.lang_dir / "tokens.txt")
    stats = TreeStats(phones, CONTEXT_WIDTHS[args.context], _NUM_STATES[args.topology])
    unaligned = []
    cuts = iter(progress(read_cuts(args.cuts), "statistics", unit="cut"))
    for cut, alignment in _aligned(cuts, Path(args.alignments), args.topology):
        if alignment is None:
            unaligned.append(cut.id)
            continue
        features = load_features(cut)
        try:
            rows = at_model_rate(features, alignment.num_frames, args.subsampling_factor)
            stats.add(rows, alignment)
        except InputError as error:
            raise InputError(f"cut {cut.id!r}: {error}") from error
    if not len(stats):
        raise InputError(f"{args.alignments}: aligns none of the cuts of {args.cuts}")
    if unaligned:
        logger.warning("%d cuts have no alignment, such as %r", len(unaligned), unaligned[0])
    stats.save(args.output)
    print(f"{args.output}: {stats}")


def _aligned(
    cuts: Iterator[Any], path: Path, topology: str
) -> "Iterator[tuple[Any, Alignment | None]]":
    """Each cut with its alignment. A folder is read a shard at a time, in the cuts' order."""
    from icefall_ts.formats.shards import finished_shards
    from icefall_ts.trees.alignment import ALIGNMENTS, load_alignments

    if not path.is_dir():
        alignments = load_alignments(path)
        _check_topology(alignments, topology, path)
        yield from ((cut, alignments.get(cut.id)) for cut in cuts)
        return
    for stem in finished_shards(path, ALIGNMENTS):
        alignments = load_alignments(stem.with_suffix(".npz"))
        _check_topology(alignments, topology, path)
        while alignments:
            if (cut := next(cuts, None)) is None:
                raise InputError(
                    f"{path}: the cuts ended before {next(iter(alignments))!r}; give the manifest "
                    "that was aligned, in its order"
                )
            yield cut, alignments.pop(cut.id, None)
    yield from ((cut, None) for cut in cuts)


def _check_topology(alignments: "Mapping[str, Alignment]", name: str, path: Path) -> None:
    """A stored alignment does not name its topology, but its states and blanks show it."""
    from icefall_ts.compile.topology import Topology

    odd = [cut for cut, each in alignments.items() if not Topology.named(name).allows(each)]
    for cut in odd:
        for other in _NUM_STATES:
            if Topology.named(other).allows(alignments[cut]):
                raise InputError(
                    f"{path}: the alignment of {cut!r} has the {other} topology, not {name}; give "
                    f"--topology {other}, or align with a {name} model. A patched recipe soon "
                    f"makes one, by `train.py --topology {name} --init-from CHECKPOINT`"
                )
    if odd:
        logger.warning(
            "%s: %d alignments, such as that of %r, do not pass through their states as the %s "
            "topology does; check --topology",
            *(path, len(odd), odd[0], name),
        )


def _merge(args: argparse.Namespace) -> None:
    stats = _load_stats(args.stats)
    stats.save(args.output)
    print(f"{args.output}: {stats}")


def _questions(args: argparse.Namespace) -> None:
    from icefall_ts.trees import cluster_questions, write_questions

    questions = cluster_questions(_load_stats(args.stats))
    write_questions(args.output, questions)
    print(f"{args.output}: {len(questions)} questions")


def _grow(args: argparse.Namespace) -> None:
    from icefall_ts.trees import grow_forest, grow_tree, read_questions
    from icefall_ts.trees.directed import warn_if_concentrated

    if args.forest is not None and args.directed:
        raise InputError("--forest and --directed are two ways to make trees differ; choose one")
    stats = _load_stats(args.stats)
    questions = read_questions(args.questions, stats.phones) if args.questions else None
    options = {name: getattr(args, name) for name in ("seed", "min_count", "min_gain")}
    if args.n_best is not None:
        options["n_best"] = args.n_best
    if args.forest is None:
        directed = _load_stats(args.directed) if args.directed else None
        tree = grow_tree(stats, args.num_leaves, questions, directed=directed, **options)
        if directed is not None:
            warn_if_concentrated(stats, directed)
        trees = {args.output: tree}
    else:
        forest = grow_forest(stats, args.forest, args.num_leaves, questions, **options)
        trees = {
            args.output.with_stem(f"{args.output.stem}-{n}"): t for n, t in enumerate(forest, 1)
        }
    for path, tree in trees.items():
        tree.save(path)
        print(f"{path}: {tree}")


def _info(args: argparse.Namespace) -> None:
    from icefall_ts.trees import Tree

    tree = Tree.load(args.tree)
    print(f"{tree}\nphones: {' '.join(tree.phones[1:])}\nfingerprint: {tree.fingerprint}")


def _draw(args: argparse.Namespace) -> None:
    from icefall_ts.trees import Tree, draw_tree

    draw_tree(Tree.load(args.tree), args.output, args.phones)


def _intersect(args: argparse.Namespace) -> None:
    from icefall_ts.trees import Tree, intersect_trees

    tree, _ = intersect_trees([Tree.load(path) for path in args.trees])
    tree.save(args.output)
    print(f"{args.output}: {tree}")


def _divergence(args: argparse.Namespace) -> None:
    from icefall_ts.trees import Tree, tree_divergence

    table = tree_divergence([Tree.load(path) for path in args.trees], _load_stats(args.stats))
    if args.json:
        print(json.dumps({"trees": args.trees, "divergence": table.tolist()}))
        return
    width = max(map(len, args.trees))
    print(" " * (width + 4) + "".join(f"{number:>9}" for number in range(1, len(table) + 1)))
    for number, (path, row) in enumerate(zip(args.trees, table), 1):
        print(f"{number:>2}  {path:<{width}}" + "".join(f"{value:9.3f}" for value in row))


def _from_kaldi(args: argparse.Namespace) -> None:
    from icefall_ts.trees import Tree
    from icefall_ts.trees.kaldi import read_phones

    tree = Tree.from_kaldi(args.tree, args.phones, args.num_states)
    if args.lang_dir:
        tree = tree.with_phones(read_phones(args.lang_dir / "tokens.txt"))
    tree.save(args.output)
    print(f"{args.output}: {tree}")


def _to_kaldi(args: argparse.Namespace) -> None:
    from icefall_ts.trees import Tree

    Tree.load(args.tree).to_kaldi(args.output, args.phones, binary=not args.text)
