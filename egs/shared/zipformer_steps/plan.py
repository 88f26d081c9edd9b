"""The tasks of the experiment: what each is given, and where it writes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from icefall_ts import InputError
from icefall_ts.recipe import Settings
from icefall_ts.recipe.plan.data import plan_data
from icefall_ts.recipe.runner.tasks import Task, with_prerequisites
from zipformer_steps import code, data, steps
from zipformer_steps.sizes import Size
from zipformer_steps.steps import CHOICE, MODEL, SCALES, Recipe

DATA, FIRST_MODEL, TREES, TEACHERS, STUDENT, BASELINES, DECODING, EXPORT = range(1, 9)

ROWS = {
    "stock-bpe": "Stock icefall, BPE",
    "stock": "Stock icefall, phones",
    "greedy": "LF-MMI, greedy tree",
    "baseline": "LF-MMI, the student's tree",
    "student": "The student",
    "teacher": "The first teacher",
    "ensemble": "The teachers, in one search",
    "control": "LF-MMI, as long as the student and its teachers",
    "bmmi": "The baseline, then bMMI",
    "smbr": "The baseline, then sMBR",
    "more-mmi": "The baseline, then as much LF-MMI",
}
"""The systems that can be compared, each with its title."""

_SEED = 42  # icefall's default.


class Plan:
    """Every model with a tree starts from the first model, a chain monophone.

    Args:
        trials: for a row, the flags of each training to try. Dev chooses among them, and further
            seeds train with that choice.
        flags: for every run of train.py.
    """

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
        self._goals: dict[str, list[Task]] = {row: [] for row in ROWS}
        self.seeds: dict[str, list[str]] = {row: [] for row in ROWS}
        """For each row, the names of its further seeds."""

        self._add_data(icefall)
        monophone = ["--topology=chain", f"--seed={_SEED}"]
        first = self._train(FIRST_MODEL, "first", monophone, size.first_epochs)
        forest, greedy, intersect = self._add_trees(first, settings.tree.min_count)
        teachers = self._add_teachers(first, forest)

        on_intersect = ["--tree", intersect, "--init-from", first]
        graph = self._graph("intersect", [intersect])
        all_epochs = size.epochs + size.num_teachers * size.teacher_epochs
        self._add_row("control", on_intersect, graph, epochs=all_epochs)  # The longest goes first.
        targets = self._add_targets(["--tree", intersect, "--teachers", *teachers])
        student = self._add_row("student", on_intersect, graph, seeds=num_seeds, targets=targets)
        baseline = self._add_row("baseline", on_intersect, graph, seeds=num_seeds)
        refined = ["--tree", intersect, "--init-from", baseline / MODEL]
        brief = {"epochs": 1, "recipe": replace(self._recipe, manifests=self._brief_manifests)}
        self._add_row("bmmi", [*refined, "--criterion=bmmi"], graph, **brief)
        self._add_row("smbr", [*refined, "--criterion=smbr"], graph, **brief)
        self._add_row("more-mmi", refined, graph, **brief)
        self._add_stock()
        on_greedy = ["--tree", greedy, "--init-from", first]
        self._add_row("greedy", on_greedy, self._graph("greedy", [greedy]))

        decoded = [self._root / "decode" / name / SCALES for name in self._trials_of("student")]
        given = {"recipe": self._recipe, "chosen": student, "graph": graph, "decoded": decoded}
        self._add(EXPORT, "export", steps.export, goal="student", **given)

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

    def _add_data(self, icefall: Path) -> None:
        files, size = self._files, self._size
        cuts = {
            split: self._add(DATA, f"fbank/{split}", data.compute_fbank, manifest=path) / data.CUTS
            for split, path in files.manifests.items()
        }
        named: dict[str, Any] = {**cuts, "validation": size.validation, "aligned": size.aligned}
        manifests = self._add(DATA, "manifests", data.name_manifests, **named)
        named["train"] = manifests / data.TO_ALIGN
        self._brief_manifests = self._add(DATA, "manifests-brief", data.name_manifests, **named)
        source = {"icefall": str(icefall), "is_small": size.is_small}
        copy = self._add(DATA, "zipformer_mmi", code.copy_recipe, **source)
        lang = self._add(DATA, "lang_phone", data.copy_lang, source=files.lang)
        self._recipe = Recipe(copy, lang, manifests)
        words = {"lang": files.decoding_lang, "lm": files.lm}
        self._words = self._add(DATA, "graphs/phones", steps.compile_words, **words)

    def _add_trees(self, first: Path, min_count: float) -> tuple[list[Path], Path, Path]:
        given = {
            "recipe": self._recipe,
            "model": first,
            "cuts": self._recipe.manifests / data.TO_ALIGN,
        }
        stats = self._add(TREES, "alignments", steps.align, **given) / "stats.npz"
        count = self._size.num_teachers
        sizes = {"leaves": self._size.leaves, "min_count": min_count, "forest": count}
        trees = self._add(TREES, "trees", steps.grow_trees, stats=stats, **sizes)
        forest = [trees / f"forest-{number}.npz" for number in range(1, count + 1)]
        return forest, trees / "greedy.npz", trees / "intersect.npz"

    def _add_teachers(self, first: Path, forest: Sequence[Path]) -> list[Path]:
        teachers = []
        for number, tree in enumerate(forest, start=1):
            flags = ["--tree", tree, "--init-from", first, f"--seed={_SEED + 100 * number}"]
            teachers.append(
                self._train(TEACHERS, f"teacher-{number}", flags, self._size.teacher_epochs)
            )
        self._decode("teacher", "teacher", teachers[:1], self._graph("forest-1", forest[:1]))
        self._decode("ensemble", "ensemble", teachers, self._graph("forest", forest))
        return teachers

    def _add_targets(self, flags: Sequence[object]) -> dict[str, Path]:
        """Once for each temperature that is tried."""
        targets, size = {}, self._size
        for flag in dict.fromkeys(map(steps.temperature_flag, self._trials_of("student").values())):
            name = f"targets/{flag.strip('-') or 'default'}"
            own = [*size.network, *size.training, *flags, *self._flags, *filter(None, [flag])]
            folder = self._add(STUDENT, name, steps.store_targets, recipe=self._recipe, flags=own)
            targets[flag] = folder / steps.TARGETS
        return targets

    def _add_stock(self) -> None:
        """They train with none of our flags, for as many updates as the student has had."""
        size, files = self._size, self._files
        epochs = size.first_epochs + size.epochs
        self._add_row("stock", [], self._words / "graph.npz", epochs=epochs)
        lang = self._add(
            DATA,
            f"lang_bpe_{size.vocab_size}",
            data.prepare_bpe,
            sentences=self._root / "corpus/sentences.txt",
            lexicon=files.decoding_lang / "lexicon.txt",
            vocab_size=size.vocab_size,
        )
        graph = self._add(DECODING, "graphs/bpe", steps.compile_words, lang=lang, lm=files.lm)
        recipe = replace(self._recipe, lang=lang)
        self._add_row("stock-bpe", [], graph / "graph.npz", epochs=epochs, recipe=recipe)

    def _add_row(
        self,
        row: str,
        flags: Sequence[object],
        graph: Path,
        epochs: int = 0,
        seeds: int = 1,
        **given: Any,
    ) -> Path:
        """Plan a row's trials, the choice among them, and its further seeds.

        Returns the folder of the choice. What else is `given` goes to `steps.train`.
        """
        stage, epochs = STUDENT if row == "student" else BASELINES, epochs or self._size.epochs
        recipe, trials = given.get("recipe"), {}
        for name, own in self._trials_of(row).items():
            model = self._train(stage, name, [*flags, f"--seed={_SEED}"], epochs, own, **given)
            trials[name] = own, model, self._decode(row, name, [model], graph, recipe) / "dev.txt"
        choice = {"reference": self._root / "corpus/dev.txt", "trials": trials}
        chosen = self._add(DECODING, f"chosen/{row}", steps.choose, goal=row, **choice)
        if len(trials) > 1:
            given["choice"], own = chosen / CHOICE, []
        for number in range(2, seeds + 1):
            name, seeded = f"{row}-seed-{number}", [*flags, f"--seed={_SEED + 1000 * number}"]
            model = self._train(stage, name, seeded, epochs, own, **given)
            self._decode(row, name, [model], graph, recipe)
            self.seeds[row].append(name)
        return chosen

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

    def _graph(self, name: str, trees: Sequence[Path]) -> Path:
        given = {"words": self._words / "words.npz", "trees": trees}
        return self._add(DECODING, f"graphs/{name}", steps.compile_graph, **given) / "graph.npz"

    def _decode(
        self, row: str, name: str, models: Sequence[Path], graph: Path, recipe: Recipe | None = None
    ) -> Path:
        given = {"recipe": recipe or self._recipe, "models": models, "graph": graph}
        return self._add(DECODING, f"decode/{name}", steps.decode, goal=row, **given)
