"""What the experiments share: their data, and rows that have trials and seeds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from icefall_ts import InputError
from icefall_ts.recipe import Settings
from icefall_ts.recipe.plan.data import plan_data
from icefall_ts.recipe.runner.tasks import Task, with_prerequisites
from zipformer_steps import data, steps
from zipformer_steps.sizes import Size
from zipformer_steps.steps import CHOICE, MODEL, Recipe

DATA, FIRST_MODEL, TREES, TEACHERS, STUDENT, BASELINES, DECODING, EXPORT = range(1, 9)

SEED = 42  # icefall's default.


class BasePlan(ABC):
    """The tasks of an experiment: what each is given, and where it writes.

    Args:
        trials: for a row, the flags of each training to try. Dev chooses among them, and further
            seeds train with that choice.
        flags: for every run of train.py.
    """

    ROWS: Mapping[str, str]
    """The systems that can be compared, each with its title."""
    UNTRAINED: Sequence[str]
    """The rows that only decode the models of others."""
    COMPARED: Sequence[tuple[str, str]]
    """Each student with a rival."""
    SEARCHES: Sequence[tuple[str, str]] = (("decode", ""),)
    """The folder and the title of each way to decode."""

    _recipe: Recipe

    def __init__(
        self,
        root: Path,
        corpus: str,
        corpus_dir: Path | None,
        settings: Settings,
        icefall: Path,
        size: Size,
        num_seeds: int,
        trials: Mapping[str, Sequence[Sequence[str]]],
        flags: Sequence[str],
    ) -> None:
        self._root, self._size, self._trials, self._flags = root, size, trials, flags
        if settings.corpus.stm or settings.corpus.segments or settings.corpus.glm:
            raise InputError(
                "icefall's decode.py scores the corpus's own segments by plain WER; leave out "
                "corpus.stm, corpus.segments and corpus.glm"
            )
        self._all, self._files = plan_data(corpus, corpus_dir, root, settings)
        self._goals: dict[str, list[Task]] = {row: [] for row in self.ROWS}
        self.seeds: dict[str, list[str]] = {row: [] for row in self.ROWS}
        """For each row, the names of its further seeds."""
        self._add_all(icefall, settings, num_seeds)

    @abstractmethod
    def _add_all(self, icefall: Path, settings: Settings, num_seeds: int) -> None: ...

    @abstractmethod
    def _decode(
        self, row: str, name: str, models: Sequence[Path], graph: Any, recipe: Recipe | None = None
    ) -> Path: ...

    def tasks(self, rows: Collection[str], stop_stage: int) -> list[Task]:
        """What these rows need up to a stage. A choice among trials decodes them before stage 7."""
        needed = with_prerequisites([goal for row in rows for goal in self._goals[row]], self._all)
        return with_prerequisites([task for task in needed if task.stage <= stop_stage], needed)

    def _add(
        self, stage: int, name: str, function: Callable[..., None], /, goal: str = "", **given: Any
    ) -> Path:
        self._all.append(Task(stage, self._root / name, function, given))
        if goal:
            self._goals[goal].append(self._all[-1])
        return self._root / name

    def _add_manifests(self) -> tuple[Path, dict[str, Any]]:
        """Their folder, and what they were made from."""
        files, size = self._files, self._size
        cuts = {
            split: self._add(DATA, f"fbank/{split}", data.compute_fbank, manifest=path) / data.CUTS
            for split, path in files.manifests.items()
        }
        named: dict[str, Any] = {**cuts, "validation": size.validation, "aligned": size.aligned}
        manifests = self._add(DATA, "manifests", data.name_manifests, **named)
        return manifests, named

    def _add_bpe(self) -> Path:
        return self._add(
            DATA,
            f"lang_bpe_{self._size.vocab_size}",
            data.prepare_bpe,
            sentences=self._root / "corpus/sentences.txt",
            lexicon=self._files.decoding_lang / "lexicon.txt",
            vocab_size=self._size.vocab_size,
        )

    def _add_targets(
        self, rows: Sequence[str], flags: Sequence[object], folder: str = ""
    ) -> dict[str, Path]:
        """Once for each temperature that the rows try."""
        targets, size = {}, self._size
        trials = [trial for row in rows for trial in self._trials_of(row).values()]
        for flag in dict.fromkeys(map(steps.temperature_flag, trials)):
            name = f"targets/{folder}{flag.strip('-') or 'default'}"
            own = [*size.network, *size.training, *flags, *self._flags, *filter(None, [flag])]
            made = self._add(STUDENT, name, steps.store_targets, recipe=self._recipe, flags=own)
            targets[flag] = made / steps.TARGETS
        return targets

    def _add_row(
        self,
        row: str,
        flags: Sequence[object],
        graph: Path | None,
        epochs: int = 0,
        seeds: int = 1,
        seed: int = SEED,
        **given: Any,
    ) -> Path:
        """Plan a row's trials, the choice among them, and its further seeds.

        Returns the folder of the choice. What else is `given` goes to `steps.train`.
        """
        stage, epochs = self._stage_of(row), epochs or self._size.epochs
        recipe, trials = given.get("recipe"), {}
        for name, own in self._trials_of(row).items():
            model = self._train(stage, name, [*flags, f"--seed={seed}"], epochs, own, **given)
            trials[name] = own, model, self._decode(row, name, [model], graph, recipe) / "dev.txt"
        choice = {"reference": self._root / "corpus/dev.txt", "trials": trials}
        chosen = self._add(DECODING, f"chosen/{row}", steps.choose, goal=row, **choice)
        if len(trials) > 1:
            given["choice"], own = chosen / CHOICE, []
        for number in range(2, seeds + 1):
            name, seeded = f"{row}-seed-{number}", [*flags, f"--seed={seed + 1000 * number}"]
            model = self._train(stage, name, seeded, epochs, own, **given)
            self._decode(row, name, [model], graph, recipe)
            self.seeds[row].append(name)
        return chosen

    def _stage_of(self, row: str) -> int:
        return STUDENT if row == "student" else BASELINES

    def _trials_of(self, row: str) -> dict[str, Sequence[str]]:
        trials = self._trials.get(row) or [[]]
        return {"_".join([row, *(flag.strip("-") for flag in own)]): own for own in trials}

    def _train(
        self,
        stage: int,
        name: str,
        flags: Sequence[object],
        epochs: int,
        own: Sequence[str] = (),
        **given: Any,
    ) -> Path:
        size = self._size
        flags = [*size.network, *size.training, *flags, *self._flags, *own]
        given = {"recipe": self._recipe, "epochs": epochs, "average": size.average} | given
        return self._add(stage, f"train/{name}", steps.train, flags=flags, **given) / MODEL
