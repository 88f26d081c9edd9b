r"""Graph compilation and lattice decoding with the 20,000-word trigram of mini_librispeech.

    python benchmarks/decoding.py exp/mini_librispeech
    python benchmarks/decoding.py --simulate $ICEFALL_TS_DATA/corpora/mini_librispeech

The first takes the baseline's dev scores from an experiment, which for docs/performance.md is

    icefall-ts run mini_librispeech --systems baseline --stop-stage 6 \
        --set training.epochs=9 --set training.batch_seconds=60 \
        --set systems.monophone.training.epochs=3 \
        --set augmentation.frequency_masks=0 --set augmentation.time_masks_per_second=0

The second makes up a biphone tree and noisy scores for the dev transcripts: its speed is a guide,
its WER is not.
Times are CPU seconds on one thread. --kaldi-decoder also times that package, if it is installed.
"""

import argparse
import itertools
import json
import logging
import resource
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from icefall_ts.compile.decoding import DecodingGraph, WordGraph
from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.decode import BeamSearch, mbr_decode, oracle_errors
from icefall_ts.formats.frame_scores import read_frame_scores
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.scoring import word_errors
from icefall_ts.trees.tree import Tree, TreeBuilder

FRAME_SHIFT = 0.03
SEARCHES = {
    "best path": {"lattice_beam": 0.0},
    "narrower": {"beam": 14.0, "max_active": 3000, "lattice_beam": 6.0},
    "default": {},
    "much wider": {"beam": 24.0, "max_active": 50_000},
}
Corpus = Mapping[str, np.ndarray]


def cpu_seconds() -> float:
    """Of this process and of those that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def compile_graph(lang: Path, lm: Path, topology: str, tree: Tree) -> DecodingGraph:
    start = cpu_seconds()
    words = WordGraph.compile(lang, lm, exclude=["<UNK>"])  # As the recipes do.
    middle = cpu_seconds()
    graph = DecodingGraph.build(words, topology, tree)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"LG in {middle - start:.1f} s: {words.graph}")
    print(f"context and topology in {cpu_seconds() - middle:.1f} s: {graph}")
    print(f"peak memory {peak:.2f} GB\n", flush=True)
    return graph


def decode(graph: DecodingGraph, scores: Corpus, ref: Any, scales: dict[str, float]) -> None:
    duration = FRAME_SHIFT * sum(len(frames) for frames in scores.values())
    print(f"{len(scores)} utterances, {duration:.0f} s, scales {scales}")
    print("search      x real time    WER    MBR  oracle  arcs/s  narrowed  incomplete")
    for name, options in SEARCHES.items():
        search = BeamSearch(graph, threads=1, frame_shift=FRAME_SHIFT, **scales, **options)
        list(search.decode_corpus(dict(itertools.islice(scores.items(), 1))))  # Loads the kernels.
        start = cpu_seconds()
        results = dict(search.decode_corpus(scores))
        speed = duration / (cpu_seconds() - start)
        lattices = {key: result.lattice for key, result in results.items()}
        best = word_errors(ref, {key: result.words for key, result in results.items()})
        mbr = word_errors(ref, {k: mbr_decode(v, **scales).words for k, v in lattices.items()})
        beam = options.get("lattice_beam", 8.0)
        print(
            f"{name:<12}{speed:11.1f}{best.wer:7.2f}{mbr.wer:7.2f}"
            f"{oracle_errors(ref, lattices).wer:8.2f}"
            f"{sum(lattice.num_arcs for lattice in lattices.values()) / duration:8.0f}"
            f"{sum(result.lattice_beam < beam for result in results.values()):10}"
            f"{sum(not result.complete for result in results.values()):12}",
            flush=True,
        )


def compare(graph: DecodingGraph, scores: Corpus, folder: Path) -> None:
    """kaldi-decoder and we on six seconds of speech, with the same graph and beams."""
    import kaldi_decoder as kaldi
    import kaldifst

    graph.graph.relabelled(graph.state_maps[0]).to_openfst(folder / "HCLG.txt")
    fst = kaldifst.StdConstFst(kaldifst.compile((folder / "HCLG.txt").read_text()))
    few = {name: frames[:100] for name, frames in itertools.islice(scores.items(), 2)}
    faster = kaldi.FasterDecoder(fst, kaldi.FasterDecoderOptions(18.0, 7000, 200))
    simple = kaldi.LatticeSimpleDecoder(fst, kaldi.LatticeSimpleDecoderConfig(18.0, 8.0))
    best, lattice = (BeamSearch(graph, threads=1, lattice_beam=beam) for beam in (0.0, 8.0))
    print("\nx real time on the first three seconds of two utterances")
    for name, run in {
        "BeamSearch, best path": lambda x: list(best.decode_corpus({"": x})),
        "FasterDecoder, best path": lambda x: faster.decode(kaldi.DecodableCtc(x)),
        "BeamSearch, word lattice": lambda x: list(lattice.decode_corpus({"": x})),
        "LatticeSimpleDecoder, state lattice": lambda x: simple.decode(kaldi.DecodableCtc(x)),
    }.items():
        run(next(iter(few.values()))[:1])
        start = cpu_seconds()
        for frames in few.values():
            run(frames)
        duration = FRAME_SHIFT * sum(map(len, few.values()))
        print(f"{duration / (cpu_seconds() - start):8.1f}  {name}", flush=True)


def random_biphone_tree(tokens: tuple[str, ...], rng: np.random.Generator) -> Tree:
    """Six leaves for each phone and chain state: about 500 in all."""
    builder, leaves = TreeBuilder(tokens, 2, 2), itertools.count()
    for phone, state in itertools.product(range(1, len(tokens)), range(2)):
        slots = [builder.root(phone, state)]
        for _ in range(5):
            slots += builder.ask(slots.pop(0), 0, rng.random(len(tokens)) < 0.5)
        for slot in slots:
            builder.answer(slot, next(leaves))
    return builder.finish(next(leaves))


def simulate(
    vocabulary: Vocabulary, tree: Tree, ref: Any, noise: float, rng: np.random.Generator
) -> Corpus:
    """Log likelihoods of noisy points near each leaf's mean, 2.7 frames a phone."""
    size, count = 12, len(vocabulary.tokens)
    left, phone, state = np.mgrid[:count, 1:count, :2].reshape(3, -1)
    means = 0.4 * rng.normal(size=(tree.num_leaves, size))
    means[tree.leaves(np.stack([left, phone], 1), state)] += rng.normal(size=(count, size))[phone]
    scores = {}
    for name, words in ref.items():
        said = [vocabulary.silence]
        for word in words:
            # A word outside the lexicon sounds like some other word, cut short.
            variants = vocabulary.variants.get(word) or [rng.integers(4, len(vocabulary.variants))]
            said += vocabulary.pronunciations[rng.choice(variants)][1][: len(word) + 1]
            said += [vocabulary.silence] * (rng.random() < 0.15)
        phones = np.array([0, *said, vocabulary.silence])
        lengths = 1 + rng.poisson(np.where(phones[1:] == vocabulary.silence, 8.0, 1.7))
        index = np.repeat(np.arange(len(lengths)), lengths)
        contexts = np.stack([phones[index], phones[index + 1]], axis=1)
        leaves = tree.leaves(contexts, (np.diff(index, prepend=-1) == 0).astype(int))
        # Half of the noise lasts as long as the phone, as a real model's mistakes do.
        lasting = rng.normal(size=(len(lengths), size))[index]
        points = means[leaves] + noise * (lasting + rng.normal(size=lasting.shape)) / 2**0.5
        distances = ((points[:, None] - means) ** 2).sum(axis=2)
        scores[name] = (-0.5 * distances / (2 * noise**2)).astype(np.float32)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path, help="an experiment, or with --simulate the corpus")
    parser.add_argument("--simulate", action="store_true")
    parser.add_argument("--noise", type=float, default=1.4, help="of the simulated scores")
    parser.add_argument("--utterances", type=int, help="decode only the first so many")
    parser.add_argument("--kaldi-decoder", action="store_true")
    args = parser.parse_args()
    logging.basicConfig(format="%(levelname)s: %(message)s")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        if args.simulate:
            lang, lm, rng = Path(scratch), args.folder / "3gram.arpa.gz", np.random.default_rng(0)
            prepare_phone_lang(lang, args.folder / "lexicon.txt")
            vocabulary = Vocabulary.from_lang(lang)
            tree, topology, scales = random_biphone_tree(vocabulary.tokens, rng), "chain", {}
            texts = map(read_transcripts, sorted(args.folder.glob("dev/**/*.trans.txt")))
            ref = {name: words for text in texts for name, words in text.items()}
            stored = simulate(vocabulary, tree, ref, args.noise, rng)
        else:
            lang, lm = args.folder / "decoding-lang", args.folder / "lm/lm.arpa"
            tree = Tree.load(args.folder / "trees/greedy/greedy.npz")
            topology = ("ctc", "chain", "three-state")[tree.num_states - 1]
            ref = read_transcripts(args.folder / "corpus/dev.txt")
            stored = read_frame_scores(args.folder / "decode/baseline/dev/scores.npz")
            scales = json.loads((args.folder / "decode/baseline/dev/scales.json").read_text())
            scales = scales["chosen"]
        graph = compile_graph(lang, lm, topology, tree)
        scores = dict(itertools.islice(stored.items(), args.utterances))
        decode(graph, scores, {name: ref[name] for name in scores}, scales)
        if args.kaldi_decoder:
            compare(graph, scores, Path(scratch))


if __name__ == "__main__":
    main()
