"""The tasks of the experiment: what each is given, and where it writes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from icefall_steps import data, results, scratch, systems
from icefall_steps.sizes import Size
from icefall_ts.recipe.decoding.tuning import SCALES, Tuning
from icefall_ts.recipe.runner.tasks import Task
from icefall_ts.recipe.settings.experiment import DecodingSettings

DATA, BASELINES, STUDENT, DEV, TEST, TIMES = range(1, 7)

_SPLITS = {"dev": DEV, "test": TEST}
_SWAP, _TEACH = "Swap the import", "Store the teachers' targets"
_MODEL = "pretrained.pt"
_SEED = 42  # icefall's default.
_SEARCH = DecodingSettings(
    beam=14,
    max_active=3000,
    lattice_beam=5,
    lm_scales=(0.4, 0.6, 0.8, 1.0, 1.2, 1.5),
    word_penalties=(-2, -1, 0, 1, 2),
)


class ZipformerPlan:
    """`swap` has the seed and the start of `stock` and `student`.

    Its other seeds share nothing with it: teachers from one start gain little together. Each seed
    trains on to become a teacher, or is one as it stands if the teachers have no more epochs.
    """

    def __init__(
        self,
        root: Path,
        corpus_dir: Path,
        icefall: Path,
        size: Size,
        num_teachers: int,
        flags: Sequence[str],
    ) -> None:
        self.tasks: list[Task] = []
        self.teachers: list[str] = []
        swaps = ["swap", *(f"swap-{n}" for n in range(2, num_teachers + 1))]
        self._root, self._icefall, self._size = root, icefall, size
        self._flags = [*size.training, *flags]

        self.cuts = self._add(
            DATA, "data/fbank", data.prepare_cuts, corpus_dir=corpus_dir, normalise=size.normalise
        )
        self.lang = self._add(
            DATA,
            f"data/lang_bpe_{size.vocab_size}",
            data.prepare_lang,
            transcripts=self.cuts / "train.txt",
            lexicon=self.cuts / "lexicon.txt",
            vocab_size=size.vocab_size,
        )
        lm = self.cuts / "lm.arpa.gz"
        self._graph = self._add(DEV, "data/graph", data.compile_graph, lang=self.lang, lm=lm)

        self._stock = self._add_recipe(BASELINES, "stock", [])
        start = self._add_start("start", self._stock, [])
        swapped = self._add_recipe(BASELINES, "swap", [_SWAP])
        teachers = [self._add_swap("swap", swapped, _SEED, start)]
        for index, name in enumerate(swaps[1:], start=1):
            seed = _SEED + 1000 * index
            own_start = self._add_start(f"start-{index + 1}", swapped, [f"--seed={seed}"])
            teachers.append(self._add_swap(name, swapped, seed, own_start))
        taught = self._add_recipe(STUDENT, "student", [_SWAP, _TEACH], teachers)
        self._add_system(STUDENT, "student", taught, _SEED, start, size.epochs, teachers)
        self._add_system(BASELINES, "stock", self._stock, _SEED, start, size.epochs)
        self.systems = list(dict.fromkeys(["stock", *swaps, "student", *self.teachers, "joint"]))
        self._add_joint()
        scores = [root / f"decode/{name}/dev/scores.npz" for name in self.teachers]
        self._add(DEV, "overlap", results.measure_overlap, lang=self.lang, scores=scores)

    def _add(self, stage: int, name: str, function: Callable[..., None], /, **given: Any) -> Path:
        self.tasks.append(Task(stage, self._root / name, function, given))
        return self._root / name

    def _add_recipe(
        self, stage: int, name: str, sections: Sequence[str], teachers: Sequence[Path] = ()
    ) -> systems.Recipe:
        edits = [*scratch.FOR_EVERY_SIZE, *self._size.edits]
        paths = [teacher.relative_to(self._root).as_posix() for teacher in teachers]
        given = {"edits": edits, "sections": sections, "teachers": paths}
        scratch.edited_sources(self._icefall, **given)  # A misfit should not wait for hours.
        code = self._add(
            stage, f"code/{name}", scratch.copy_recipe, icefall=str(self._icefall), **given
        )
        return systems.Recipe(code, self.lang, self.cuts, self._size.network)

    def _add_start(self, name: str, recipe: systems.Recipe, seed: Sequence[str]) -> Path | None:
        """The first epochs of one seed: a small network aligns sooner without SpecAugment."""
        epochs = self._size.start_epochs
        if epochs == 0:
            return None
        flags = [*self._flags, "--enable-spec-aug=false", *seed]
        folder = self._add(
            BASELINES, f"train/{name}", systems.train, recipe=recipe, flags=flags, epochs=epochs
        )
        return folder / f"epoch-{epochs}.pt"

    def _add_swap(self, name: str, recipe: systems.Recipe, seed: int, start: Path | None) -> Path:
        """Plan one seed of the swap and the teacher that it becomes; return that one's model."""
        size = self._size
        trained = self._add_system(BASELINES, name, recipe, seed, start, size.teacher_epochs)
        if (size.teacher_epochs, size.teacher_average) != (size.epochs, size.average):
            name = f"teacher-{len(self.teachers) + 1}"
            self._add_model(BASELINES, name, trained, size.teacher_epochs, size.teacher_average)
        self.teachers.append(name)
        return self._root / "models" / name / _MODEL

    def _add_system(
        self,
        stage: int,
        name: str,
        recipe: systems.Recipe,
        seed: int,
        start: Path | None,
        epochs: int,
        teachers: Sequence[Path] = (),
    ) -> Path:
        """Plan a training of `epochs`, and return its folder.

        What is decoded and timed as `name` is the network after the epochs that all systems have.
        """
        size, flags = self._size, [*self._flags, f"--seed={seed}"]
        trained = self._add(
            stage,
            f"train/{name}",
            systems.train,
            recipe=recipe,
            flags=flags,
            epochs=epochs,
            start=start,
            teachers=teachers,
        )
        self._add_model(stage, name, trained, size.epochs, size.average)
        if seed == _SEED:
            checkpoint = trained / f"epoch-{size.epochs}.pt"
            given = {"recipe": recipe, "flags": flags, "checkpoint": checkpoint}
            self._add(TIMES, f"times/{name}", systems.time_updates, **given)
        return trained

    def _add_model(self, stage: int, name: str, trained: Path, epoch: int, average: int) -> None:
        """Plan the export and decoding of the mean over `average` epochs up to `epoch`."""
        first, last = (trained / f"epoch-{n}.pt" for n in (epoch - average, epoch))
        exported = self._add(
            stage, f"models/{name}", systems.export, recipe=self._stock, first=first, last=last
        )
        for split, when in _SPLITS.items():
            given = {"recipe": self._stock, "model": exported / _MODEL, "split": split}
            self._add(when, f"decode/{name}/{split}", systems.decode, **given)
        self._add_searches(name)

    def _add_joint(self) -> None:
        """The teachers in one search, which shows how much they have to teach."""
        for split, when in _SPLITS.items():
            scores = [self._root / f"decode/{name}/{split}/scores.npz" for name in self.teachers]
            given = {"lang": self.lang, "scores": scores}
            self._add(when, f"decode/joint/{split}", systems.mean_scores, **given)
        self._add_searches("joint")

    def _add_searches(self, name: str) -> None:
        tunings = {
            "dev": Tuning(_SEARCH, transcripts=self.cuts / "dev.txt"),
            "test": Tuning(_SEARCH, scales=self._root / f"trigram/{name}/dev" / SCALES),
        }
        for split, when in _SPLITS.items():
            self._add(
                when,
                f"trigram/{name}/{split}",
                systems.search,
                graph=self._graph / "graph.npz",
                scores=self._root / f"decode/{name}/{split}/scores.npz",
                tuning=tunings[split],
            )
