"""AMI at the paper's size, as far as that can go without the audio.

    python benchmarks/ami_full_size.py AMI_DIR WORK_DIR

AMI_DIR holds the annotations of all meetings, and a few excerpts of audio. Transcripts, lexicon,
language models and graphs are those of the whole corpus. Two things stand in for the audio: one
silent file for every headset, and random features for growing trees of the right size. The
training steps hear the excerpts.
"""

import argparse
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import torch
from lhotse.recipes.ami import MEETINGS

from icefall_ts.compile import DecodingGraph, MmiTrainingGraphCompiler, WordGraph
from icefall_ts.compile.token_lm import token_sequences
from icefall_ts.formats.arpa import read_arpa
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import read_lines
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.criteria import make_criterion
from icefall_ts.recipe.data.batches import Epoch
from icefall_ts.recipe.models.checkpoints import save_checkpoint
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.plan.data import plan_data
from icefall_ts.recipe.runner.tasks import run_tasks, with_prerequisites
from icefall_ts.recipe.training.trainer import Trainer
from icefall_ts.trees import Alignment, TreeStats, grow_forest, grow_tree

CONFIG = Path(__file__).parents[1] / "egs/ami/ASR/conf/default.yaml"
LONGEST_MEETING_SECONDS = 5400


@contextmanager
def timed(name: str) -> Iterator[None]:
    start = time.process_time()
    yield
    print(f"  {name}: {time.process_time() - start:.1f} CPU s", flush=True)


def silent_corpus(ami: Path, folder: Path) -> Path:
    if not folder.exists():
        folder.mkdir(parents=True)
        silence = np.zeros(16000 * LONGEST_MEETING_SECONDS, np.int16)
        soundfile.write(folder / "silence.flac", silence, 16000)
        for annotations in (*ami.glob("annotations*"), *ami.glob("ami_public_manual*")):
            (folder / annotations.name).symlink_to(annotations.resolve())
        for meeting in (meeting for session in MEETINGS.values() for meeting in session):
            for headset in range(5):
                (folder / f"{meeting}.Headset-{headset}.flac").symlink_to("silence.flac")
    return folder


def prepare(source: Path, root: Path, flags: list[str], wanted):
    settings = load_settings("ami", [CONFIG], ["corpus.speeds=1", *flags])
    tasks, files = plan_data("ami", source, root, settings)
    run_tasks(root, with_prerequisites([t for t in tasks if wanted(t.folder.name)], tasks))
    return settings, files


def report_lm(path: Path, dev: Path) -> None:
    model = read_arpa(path)
    known = [s for s in read_transcripts(dev).values() if model.ids.keys() >= set(s)]
    perplexity = math.exp(-sum(map(model.log_prob, known)) / sum(len(s) + 1 for s in known))
    print(f"{model}: perplexity {perplexity:.1f} on {len(known)} dev sentences within vocabulary")


def stand_in_trees(lang: Path, sentences: Path, leaves: int):
    """The greedy tree and the forest, from real biphones with made-up acoustics."""
    tokens, rng = MmiTrainingGraphCompiler(lang).tokens, np.random.default_rng(0)
    centres, stats = rng.normal(size=(2, len(tokens), 8)), TreeStats(tokens, 2, 2)
    for sequence in token_sequences(lang, [line for _, line in read_lines(sentences)][::4]):
        phones, position = np.array(sequence), np.repeat(np.arange(len(sequence)), 2)
        means = centres[0, phones] + 0.5 * centres[1, np.roll(phones, 1)]
        features = means[position] + rng.normal(size=(len(position), 8))
        stats.add(features, Alignment(phones, position, np.arange(len(position)) % 2))
    return [grow_tree(stats, leaves, min_count=1), *grow_forest(stats, 4, leaves, min_count=1)]


def train_briefly(name, settings, compiler, teachers, utterances, seconds) -> None:
    system, hardware = settings.systems[name], Hardware.choose("cpu", "auto")
    model = make_network(settings.features.bins, compiler.num_outputs, system.model)
    criterion = make_criterion(compiler, system, teachers, hardware, utterances, ())
    training = replace(system.training, epochs=2)
    trainer = Trainer(model, criterion, training, hardware, name)
    print(f"{name}: {sum(p.numel() for p in model.parameters())} parameters, {hardware.precision}")
    for epoch in (1, 2):
        batches = Epoch(utterances, seconds, system.augmentation, np.random.default_rng(epoch))
        with timed(f"{len(batches)} updates on {0.03 * sum(batches.frames):.0f} s of speech"):
            print(" ", trainer.train_epoch(batches, epoch, lambda *_: None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("ami", type=Path)
    parser.add_argument("work", type=Path)
    args = parser.parse_args()
    work, root = args.work.resolve(), args.work.resolve() / "whole"
    torch.manual_seed(0)

    source = silent_corpus(args.ami, work / "silent")
    settings, files = prepare(source, root, [], lambda name: name != "features")
    print(read_json(files.decoding_lang / "summary.json")["sets"])
    for lm in (files.lm, files.rescoring_lm):
        report_lm(lm, files.splits["dev"].text)

    with timed("trees"):
        trees = stand_in_trees(files.lang, root / "corpus/sentences.txt", settings.tree.leaves)
    with timed("lexicon and trigram"):
        words = WordGraph.compile(files.decoding_lang, files.lm)
    print(f"{len(words.vocabulary.variants)} words; {words.graph.num_arcs} arcs")
    with timed("decoding graph"):
        print(DecodingGraph.build(words, "chain", trees[0]))
    with timed("denominator"):
        compiler = MmiTrainingGraphCompiler(files.lang, topology="chain", tree=trees[0])
        print(compiler.denominator)
    print(f"{compiler.intersect(trees[1:]).state_maps.shape[1]} intersect states")

    flags = ["corpus.excerpts=true"]
    excerpts = prepare(args.ami, work / "excerpts", flags, lambda name: name == "features")[1]
    utterances = excerpts.splits["train"].load()[:24]
    train_briefly("baseline", settings, compiler, [], utterances, 20)
    teachers = []
    for number, tree in enumerate(trees[1:], start=1):
        teacher = TrainedSystem(work / f"teacher-{number}.pt", work / f"tree-{number}.npz")
        network = make_network(settings.features.bins, tree.num_leaves, settings.model)
        torch.nn.init.normal_(network.output.weight, std=5)  # Untrained, but not all alike.
        save_checkpoint(teacher.model, network)
        tree.save(teacher.tree)
        teachers.append(teacher)
    train_briefly("student", settings, compiler, teachers, utterances, 20)


if __name__ == "__main__":
    main()
