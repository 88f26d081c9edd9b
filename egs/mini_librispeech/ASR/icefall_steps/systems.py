"""Runs icefall's own train.py, export.py and decode.py, from a scratch copy."""

import os
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from icefall_steps.data import MANIFESTS
from icefall_ts.compile import DecodingGraph, MmiTrainingGraphCompiler
from icefall_ts.decode import BeamSearch
from icefall_ts.formats import (
    read_frame_scores,
    read_transcripts,
    write_frame_scores,
    write_transcripts,
)
from icefall_ts.recipe.decoding.tuning import Tuning
from icefall_ts.teachers import Retiming

PROBE = Path(__file__).with_name("probe.py")

# On the CPU: MKL's fast code on AMD processors too, and memory that is kept between updates.
_CPU_ENVIRONMENT = {
    "MKL_DEBUG_CPU_TYPE": "5",
    "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1),
    "MALLOC_MMAP_THRESHOLD_": str(2**30),
}


@dataclass(frozen=True)
class Recipe:
    """A scratch copy, with what all of its scripts are told.

    Attributes:
        network: the flags that give the network's shape.
    """

    code: Path
    lang: Path
    cuts: Path
    network: Sequence[str]

    def run(self, script: Path | str, log: Path, *flags: object) -> None:
        """Run a script in the experiment's folder, two above the copy, where its teachers are."""
        path = os.pathsep.join([str(self.code), *filter(None, sys.path)])
        ours = {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
        with open(log, "ab") as output:
            done = subprocess.run(
                [sys.executable, self.code / script, *self.network, *map(str, flags)],
                cwd=self.code.parents[1],
                env=_CPU_ENVIRONMENT | os.environ | ours,
                stdout=output,
                stderr=output,
            )
        if done.returncode:
            raise ChildProcessError(f"{Path(script).name} failed; {log} says why")

    @property
    def training_data(self) -> list[object]:
        sources = ["--full-libri=false", "--enable-musan=false"]
        return [f"--lang-dir={self.lang}", f"--manifest-dir={self.cuts}", *sources]


def train(
    folder: Path,
    recipe: Recipe,
    flags: Sequence[str],
    epochs: int,
    start: Path | None = None,
    teachers: Sequence[Path] = (),
) -> None:
    """Train to epoch-N.pt, or go on from the last whole epoch.

    Args:
        start: an epoch-N.pt of another run to go on from.
        teachers: the checkpoints that the copy's train.py names; they must be made first.
    """
    if start:
        _link(folder / start.name, start)
    # icefall does not write checkpoints atomically. One that was cut short is no zip file.
    saved = [n for n in range(1, epochs + 1) if zipfile.is_zipfile(folder / f"epoch-{n}.pt")]
    first = max(saved, default=0) + 1
    if first <= epochs:
        span = [f"--exp-dir={folder}", f"--start-epoch={first}", f"--num-epochs={epochs}"]
        recipe.run("train.py", folder / "train.log", *recipe.training_data, *flags, *span)


def export(folder: Path, recipe: Recipe, first: Path, last: Path) -> None:
    """Write pretrained.pt, the mean of the network between two epochs' checkpoints."""
    _link(folder / "epoch-1.pt", first)
    _link(folder / "epoch-2.pt", last)
    mean = [f"--exp-dir={folder}", "--epoch=2", "--avg=1"]
    recipe.run("export.py", folder / "export.log", f"--tokens={recipe.lang}/tokens.txt", *mean)


def decode(folder: Path, recipe: Recipe, model: Path, split: str) -> None:
    """Write hyp.txt, by decode.py's default method, and the network's scores.npz."""
    _link(folder / "epoch-1.pt", model)
    _link(folder / MANIFESTS["test"], recipe.cuts / MANIFESTS[split])
    recipe.run(
        PROBE,
        folder / "decode.log",
        "--probe=decode",
        f"--exp-dir={folder}",
        f"--lang-dir={recipe.lang}",
        f"--manifest-dir={folder}",
        *[
            "--epoch=1",
            "--avg=1",
            "--use-averaged-model=false",
            "--max-duration=100",
            "--num-workers=0",
        ],
    )
    (recognised,) = folder.glob("1best/recogs-*.txt")
    write_transcripts(folder / "hyp.txt", read_transcripts(recognised, "recogs"))


def mean_scores(folder: Path, lang: Path, scores: Sequence[Path]) -> None:
    """Write scores.npz, the mean of several networks' retimed scores, as the loss has it."""
    retiming = Retiming("first", MmiTrainingGraphCompiler(lang, "lexicon.txt"))
    stored = retiming.corpus([read_frame_scores(path) for path in scores])
    means = {name: np.mean([each[name] for each in stored], axis=0) for name in stored[0]}
    write_frame_scores(folder / "scores.npz", means)


def search(folder: Path, graph: Path, scores: Path, tuning: Tuning) -> None:
    """Write hyp.txt, from a search of the same scores with the word trigram."""
    settings = tuning.settings
    decoder = BeamSearch(
        DecodingGraph.load(graph),
        frame_shift=0.04,
        beam=settings.beam,
        max_active=settings.max_active,
        lattice_beam=settings.lattice_beam,
        acoustic_scale=settings.acoustic_scale,
    )
    results = decoder.decode_corpus(read_frame_scores(scores))
    tuning.finish(folder, {name: result.lattice for name, result in results})


def time_updates(folder: Path, recipe: Recipe, flags: Sequence[str], checkpoint: Path) -> None:
    """Write times.json: train.py is resumed from a checkpoint, and the probe takes over."""
    _link(folder / "epoch-1.pt", checkpoint)
    if (targets := checkpoint.with_name("targets")).exists():
        _link(folder / targets.name, targets)
    span = [f"--exp-dir={folder}", "--start-epoch=2", "--num-epochs=2"]
    given = [*recipe.training_data, *flags, *span, "--world-size=1"]
    recipe.run(PROBE, folder / "probe.log", "--probe=train", *given)


def _link(link: Path, target: Path) -> None:
    link.unlink(missing_ok=True)
    link.symlink_to(target)
