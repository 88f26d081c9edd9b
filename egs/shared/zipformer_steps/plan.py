"""The experiment in zipformer_mmi: trees, teachers, a student and its baselines."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from icefall_ts.recipe import Settings
from zipformer_steps import code, data, steps
from zipformer_steps.base_plan import (
    DATA,
    DECODING,
    EXPORT,
    FIRST_MODEL,
    SEED,
    TEACHERS,
    TREES,
    BasePlan,
)
from zipformer_steps.steps import MODEL, SCALES, Recipe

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


class Plan(BasePlan):
    """Every model with a tree starts from the first model, a chain monophone."""

    ROWS = ROWS
    UNTRAINED = ("teacher", "ensemble")
    COMPARED = tuple(("student", rival) for rival in ("baseline", "control", "ensemble", "stock"))

    def _add_all(self, icefall: Path, settings: Settings, num_seeds: int) -> None:
        size = self._size
        self._add_data(icefall)
        monophone = ["--topology=chain", f"--seed={SEED}"]
        first = self._train(FIRST_MODEL, "first", monophone, size.first_epochs)
        forest, greedy, intersect = self._add_trees(first, settings.tree.min_count)
        teachers = self._add_teachers(first, forest)

        on_intersect = ["--tree", intersect, "--init-from", first]
        graph = self._graph("intersect", [intersect])
        all_epochs = size.epochs + size.num_teachers * size.teacher_epochs
        self._add_row("control", on_intersect, graph, epochs=all_epochs)  # The longest goes first.
        targets = self._add_targets(["student"], ["--tree", intersect, "--teachers", *teachers])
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

    def _add_data(self, icefall: Path) -> None:
        files, size = self._files, self._size
        manifests, named = self._add_manifests()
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
            flags = ["--tree", tree, "--init-from", first, f"--seed={SEED + 100 * number}"]
            teachers.append(
                self._train(TEACHERS, f"teacher-{number}", flags, self._size.teacher_epochs)
            )
        self._decode("teacher", "teacher", teachers[:1], self._graph("forest-1", forest[:1]))
        self._decode("ensemble", "ensemble", teachers, self._graph("forest", forest))
        return teachers

    def _add_stock(self) -> None:
        """They train with none of our flags, for as many updates as the student has had."""
        size, files = self._size, self._files
        epochs = size.first_epochs + size.epochs
        self._add_row("stock", [], self._words / "graph.npz", epochs=epochs)
        lang = self._add_bpe()
        graph = self._add(DECODING, "graphs/bpe", steps.compile_words, lang=lang, lm=files.lm)
        recipe = replace(self._recipe, lang=lang)
        self._add_row("stock-bpe", [], graph / "graph.npz", epochs=epochs, recipe=recipe)

    def _graph(self, name: str, trees: Sequence[Path]) -> Path:
        given = {"words": self._words / "words.npz", "trees": trees}
        return self._add(DECODING, f"graphs/{name}", steps.compile_graph, **given) / "graph.npz"

    def _decode(
        self, row: str, name: str, models: Sequence[Path], graph: Any, recipe: Recipe | None = None
    ) -> Path:
        given = {"recipe": recipe or self._recipe, "models": models, "graph": graph}
        return self._add(DECODING, f"decode/{name}", steps.decode, goal=row, **given)
