"""The tasks after the data. Each is a command or two that a user could type."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from icefall_ts.formats import read_transcripts, write_transcripts
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import write_bytes
from icefall_ts.scoring import word_errors
from zipformer_steps.code import icefall_ts, run
from zipformer_steps.data import DEV_SET, TEST_SET

MODEL, CHOICE, SCALES, TARGETS = "pretrained.pt", "choice.json", "scales.json", "targets"


@dataclass(frozen=True)
class Recipe:
    """The patched copy, with the data that its scripts read."""

    code: Path
    lang: Path
    manifests: Path

    @property
    def data_flags(self) -> list[object]:
        return ["--lang-dir", self.lang, "--manifest-dir", self.manifests]

    def train(self, log: Path, *flags: object) -> None:
        sources = ["--full-libri=false", "--enable-musan=false", *self.data_flags]
        run(log, [self.code / "train.py"], *sources, *flags)

    def finish(self, folder: Path, epochs: int, average: int) -> None:
        """Write the final model."""
        average = min(average, epochs - 1)
        mean = ["--avg", average or 1, f"--use-averaged-model={average > 0}"]
        last = ["--exp-dir", folder, "--epoch", epochs, "--tokens", self.lang / "tokens.txt"]
        run(folder / "log.txt", [self.code / "export.py"], *last, *mean)


class TokenRecipe(Recipe):
    """That of CTC models and transducers. The final model is that of the last update."""

    @property
    def data_flags(self) -> list[object]:
        return ["--bpe-model", self.lang / "bpe.model", "--manifest-dir", self.manifests]

    def finish(self, folder: Path, epochs: int, average: int) -> None:
        write_bytes(folder / MODEL, (folder / f"epoch-{epochs}.pt").read_bytes())


def train(
    folder: Path,
    recipe: Recipe,
    flags: Sequence[object],
    epochs: int,
    average: int,
    choice: Path | None = None,
    targets: Mapping[str, Path] | None = None,
    teachers: Sequence[Path] = (),
) -> None:
    """Train, or go on from the last whole epoch, and write the final model as pretrained.pt.

    Args:
        choice: what `choose` wrote; its flags are added.
        targets: the teachers', by `temperature_flag`.
        teachers: they run live, in the place of `targets`, if the flags ask for frame KL.
    """
    flags = [*flags, *(read_json(choice)["flags"] if choice else ())]
    if wants_frames(flags):
        flags += ["--teachers", *teachers]
    elif targets:
        flags += ["--targets", targets[temperature_flag(flags)]]
    # icefall does not write checkpoints atomically. One that was cut short is no zip file.
    saved = [n for n in range(1, epochs + 1) if zipfile.is_zipfile(folder / f"epoch-{n}.pt")]
    first, log = max(saved, default=0) + 1, folder / "log.txt"
    if first <= epochs:
        span = ["--exp-dir", folder, "--start-epoch", first, "--num-epochs", epochs]
        recipe.train(log, *span, *flags)
    recipe.finish(folder, epochs, average)


def store_targets(folder: Path, recipe: Recipe, flags: Sequence[object]) -> None:
    """A training of no epochs makes the targets of its teachers, and stops."""
    with tempfile.TemporaryDirectory() as scratch:
        where = ["--exp-dir", scratch, "--targets", folder / TARGETS]
        recipe.train(folder / "log.txt", *flags, *where, "--num-epochs=0")


def temperature_flag(flags: Sequence[object]) -> str:
    """The last one, or "" for the default temperature."""
    return next((f for f in map(str, reversed(flags)) if f.startswith("--temperature=")), "")


def wants_frames(flags: Sequence[object]) -> bool:
    return any(str(flag).startswith("--frame-kl-share=") for flag in flags)


def align(folder: Path, recipe: Recipe, model: Path, cuts: Path) -> None:
    where = ["--recipe-dir", recipe.code, "--lang-dir", recipe.lang]
    icefall_ts(folder, "align", model, cuts, *where, "-o", folder)


def grow_trees(folder: Path, stats: Path, leaves: int, min_count: float, forest: int) -> None:
    """Write greedy.npz, forest-N.npz and the forest's intersect.npz."""
    grow = ["tree", "grow", stats, "--num-leaves", leaves, "--min-count", min_count]
    icefall_ts(folder, *grow, "-o", folder / "greedy.npz")
    icefall_ts(folder, *grow, "--forest", forest, "-o", folder / "forest.npz")
    trees = [folder / f"forest-{number}.npz" for number in range(1, forest + 1)]
    icefall_ts(folder, "tree", "intersect", *trees, "-o", folder / "intersect.npz")


def compile_words(folder: Path, lang: Path, lm: Path) -> None:
    """Write graph.npz for the CTC topology, and words.npz to build the others from."""
    source = ["--lang-dir", lang, "--lm", lm, "--exclude", "<UNK>"]
    outputs = ["--save-word-graph", folder / "words.npz", "-o", folder / "graph.npz"]
    icefall_ts(folder, "graph", *source, *outputs)


def compile_graph(folder: Path, words: Path, trees: Sequence[Path]) -> None:
    models = ["--topology", "chain", *(flag for tree in trees for flag in ("--tree", tree))]
    icefall_ts(folder, "graph", "--word-graph", words, *models, "-o", folder / "graph.npz")


def decode(folder: Path, recipe: Recipe, models: Sequence[Path], graph: Path) -> None:
    """Write dev.txt and test.txt, with the scales that dev chooses. Several models go jointly."""
    joint = ["--ensemble", *models[1:]] if models[1:] else []
    search = ["--graph", graph, "--tune-on", DEV_SET, "--max-duration=100", "--num-workers=0"]
    script, model = recipe.code / "decode.py", as_an_epoch(folder, models[0])
    run(folder / "log.txt", [script], *recipe.data_flags, *model, *search, *joint)
    copy_words(folder / "1best", folder)
    (summary,) = folder.glob(f"1best/wer-summary-{DEV_SET}-*.txt")
    scale, penalty = re.findall(r"lm_scale_(\S+)_word_penalty_(\S+)", summary.read_text())[0]
    write_json(folder / SCALES, {"lm_scale": float(scale), "word_penalty": float(penalty)})


def copy_words(recognised: Path, folder: Path) -> None:
    for split, name in (("dev", DEV_SET), ("test", TEST_SET)):
        (words,) = recognised.glob(f"recogs-{name}-*.txt")
        write_transcripts(folder / f"{split}.txt", read_transcripts(words, "recogs"))


def choose(
    folder: Path, reference: Path, trials: Mapping[str, tuple[Sequence[str], Path, Path]]
) -> None:
    """Write the name and flags of the trial with the fewest errors on dev, and copy its model.

    Args:
        trials: by name, the flags, the model and the words of dev.
    """
    spoken = read_transcripts(reference, "text")
    wers = {
        name: word_errors(spoken, read_transcripts(words, "text")).wer
        for name, (_, _, words) in trials.items()
    }
    best = min(wers, key=lambda name: wers[name])
    shutil.copyfile(trials[best][1], folder / MODEL)
    tried = {" ".join(trials[name][0]): wer for name, wer in wers.items()}
    write_json(folder / CHOICE, {"name": best, "flags": trials[best][0], "dev": tried})


def export(
    folder: Path, recipe: Recipe, chosen: Path, graph: Path, decoded: Sequence[Path]
) -> None:
    """Write what sherpa-onnx needs for the trial that dev chose, with that trial's scales."""
    name = read_json(chosen / CHOICE)["name"]
    scales = read_json(next(path for path in decoded if path.parent.name == name))
    search = [f"--lm-scale={scales['lm_scale']}", f"--word-penalty={scales['word_penalty']}"]
    model = [*as_an_epoch(folder, chosen / MODEL), "--tokens", recipe.lang / "tokens.txt"]
    sherpa = ["--graph", graph, *search, "--sherpa-dir", folder]
    run(folder / "log.txt", [recipe.code / "export.py"], *model, *sherpa)


def as_an_epoch(folder: Path, model: Path) -> list[object]:
    """icefall's scripts know a model only by its epoch."""
    (folder / "epoch-1.pt").unlink(missing_ok=True)
    (folder / "epoch-1.pt").symlink_to(model)
    return ["--exp-dir", folder, "--epoch=1", "--avg=1", "--use-averaged-model=false"]
