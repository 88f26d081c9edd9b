"""The experiment in `zipformer`: CTC, CR-CTC, a transducer and a streaming model, with students."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icefall_ts.recipe import Settings
from zipformer_steps import code, steps, token_decoding
from zipformer_steps.base_plan import DATA, DECODING, SEED, STUDENT, TEACHERS, BasePlan
from zipformer_steps.steps import MODEL, Recipe, TokenRecipe

_CTC = ["--use-ctc=true", "--use-transducer=false"]
_KINDS = {
    "ctc": _CTC,
    "cr-ctc": [*_CTC, "--use-cr-ctc=true"],
    "transducer": [],
    "streaming": [*_CTC, "--causal=true", "--chunk-size=16", "--left-context-frames=128"],
}
_TAUGHT_BY = {"ctc": "ctc", "cr-ctc": "ctc", "transducer": "transducer", "streaming": "ctc"}

ROWS = {
    "ctc": "CTC",
    "ctc-longer": "CTC for twice as long",
    "ctc-ensemble": "The seeds of CTC, in one search",
    "ctc-student": "Their CTC student",
    "cr-ctc": "CR-CTC",
    "cr-ctc-student": "The same, as their student",
    "streaming": "Streaming CTC",
    "streaming-student": "The same, as their student",
    "transducer": "Transducer",
    "transducer-ensemble": "Its seeds, in one search",
    "transducer-student": "Their transducer student",
}


class TokenPlan(BasePlan):
    """The seeds of `ctc` or of `transducer` are the teachers. A student has seeds of its own."""

    ROWS = ROWS
    UNTRAINED = tuple(row for row in ROWS if row.endswith("ensemble"))
    COMPARED = (
        *((f"{kind}-student", kind) for kind in _KINDS),
        ("ctc-student", "cr-ctc"),
        ("ctc-student", "ctc-longer"),
    )
    SEARCHES = (("decode", "With the word LM"), ("greedy", "Greedy search, with no LM"))

    def _add_all(self, icefall: Path, settings: Settings, num_seeds: int) -> None:
        copy = self._add(DATA, "zipformer", code.copy_recipe, icefall=str(icefall), is_small=True)
        lang = self._add_bpe()
        self._recipe = TokenRecipe(copy, lang, self._add_manifests()[0])
        words = self._add(DECODING, "graphs/bpe", steps.compile_words, lang=lang, lm=self._files.lm)
        self._graph = words / "graph.npz"

        taught = {kind: self._add_teachers(kind, num_seeds) for kind in ("ctc", "transducer")}
        self._add_kind("ctc-longer", "ctc", 1, times=2)
        for kind in _KINDS:
            given = taught[_TAUGHT_BY[kind]]
            if kind not in taught:
                self._add_kind(kind, kind, num_seeds)
            self._add_kind(f"{kind}-student", kind, num_seeds, seed=SEED + 100, **given)

    def _add_teachers(self, kind: str, num_seeds: int) -> dict[str, Any]:
        """Plan a baseline, its ensemble and its targets, and return what its students are given."""
        first = self._add_kind(kind, kind, num_seeds) / MODEL
        teachers = [first, *(self._root / "train" / name / MODEL for name in self.seeds[kind])]
        self._decode(f"{kind}-ensemble", f"{kind}-ensemble", teachers, None)
        students = [f"{k}-student" for k, teacher in _TAUGHT_BY.items() if teacher == kind]
        targets = self._add_targets(students, [*_KINDS[kind], "--teachers", *teachers], f"{kind}-")
        return {"targets": targets, "teachers": teachers}

    def _add_kind(self, row: str, kind: str, seeds: int, times: int = 1, **given: Any) -> Path:
        flags, epochs = _KINDS[kind], times * self._size.epochs
        if kind == "cr-ctc":  # It hears each batch twice. As in icefall, its cost is kept the same.
            flags = [*flags, f"--max-duration={self._size.batch_seconds // 2}"]
            epochs = (epochs + 1) // 2
        return self._add_row(row, flags, None, epochs, seeds, **given)

    def _stage_of(self, row: str) -> int:
        return STUDENT if row.endswith("student") else TEACHERS

    def _decode(
        self, row: str, name: str, models: Sequence[Path], graph: Any, recipe: Recipe | None = None
    ) -> Path:
        """Returns the search by which dev chooses: for a CTC model, that with the word LM."""

        def add(search: str, function: Any, **given: Any) -> Path:
            folder = f"{search}/{name}"
            return self._add(DECODING, folder, function, goal=row, recipe=self._recipe, **given)

        if row in self.UNTRAINED:
            return add("greedy", token_decoding.search_together, models=models)
        kind = row.removesuffix("-student").removesuffix("-longer")
        network = [*self._size.network, *_KINDS[kind]]
        greedy = add("greedy", token_decoding.decode_greedily, model=models[0], flags=network)
        if kind == "transducer":
            return greedy
        return add("decode", token_decoding.decode_with_lm, model=models[0], graph=self._graph)
