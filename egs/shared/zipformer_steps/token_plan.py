"""The experiment in `zipformer`: CTC, CR-CTC, a transducer and a streaming model, with students."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icefall_ts.recipe import Settings
from zipformer_steps import code, steps
from zipformer_steps.base_plan import DATA, DECODING, SEED, STUDENT, TEACHERS, BasePlan
from zipformer_steps.steps import MODEL, Recipe, TokenRecipe

_CTC = ["--use-ctc=true", "--use-transducer=false"]
_KINDS = {
    "ctc": _CTC,
    "cr-ctc": [*_CTC, "--use-cr-ctc=true"],
    "transducer": [],
    "streaming": [*_CTC, "--causal=true", "--chunk-size=16", "--left-context-frames=128"],
}

ROWS = {
    "ctc": "CTC",
    "ctc-longer": "CTC for twice as long",
    "ctc-ensemble": "Its seeds, in one search",
    "ctc-student": "Their CTC student",
    "cr-ctc": "CR-CTC",
    "cr-ctc-ensemble": "Its seeds, in one search",
    "cr-ctc-student": "Their CR-CTC student",
    "transducer": "Transducer",
    "transducer-ensemble": "Its seeds, in one search",
    "transducer-student": "Their transducer student",
    "streaming": "Streaming CTC",
    "streaming-student": "The same, as a student of the offline CTC models",
}


class TokenPlan(BasePlan):
    """The seeds of a baseline are its student's teachers. The student has seeds of its own."""

    ROWS = ROWS
    UNTRAINED = tuple(row for row in ROWS if row.endswith("ensemble"))
    COMPARED = (*((f"{kind}-student", kind) for kind in _KINDS), ("ctc-student", "cr-ctc"))

    def _add_all(self, icefall: Path, settings: Settings, num_seeds: int) -> None:
        copy = self._add(DATA, "zipformer", code.copy_recipe, icefall=str(icefall), is_small=True)
        self._recipe = TokenRecipe(copy, self._add_bpe(), self._add_manifests()[0])
        seeds = {}
        for kind, flags in _KINDS.items():
            first = self._add_row(kind, flags, None, seeds=num_seeds) / MODEL
            seeds[kind] = [first, *(self._root / "train" / n / MODEL for n in self.seeds[kind])]
            if (row := f"{kind}-ensemble") in ROWS:
                self._decode(row, row, seeds[kind], None)
        self._add_row("ctc-longer", _CTC, None, epochs=2 * self._size.epochs)
        for kind, flags in _KINDS.items():
            row, teachers = f"{kind}-student", seeds["ctc" if kind == "streaming" else kind]
            targets = self._add_targets(row, [*flags, "--teachers", *teachers], f"{kind}-")
            taught: dict[str, Any] = {"targets": targets, "teachers": teachers}
            self._add_row(row, flags, None, seeds=num_seeds, seed=SEED + 100, **taught)

    def _stage_of(self, row: str) -> int:
        return STUDENT if row.endswith("student") else TEACHERS

    def _decode(
        self, row: str, name: str, models: Sequence[Path], graph: Any, recipe: Recipe | None = None
    ) -> Path:
        where: Any = DECODING, f"decode/{name}"
        given: dict[str, Any] = {"goal": row, "recipe": self._recipe}
        if row in self.UNTRAINED:
            return self._add(*where, steps.search_together, models=models, **given)
        kind = _KINDS[row.removesuffix("-student").removesuffix("-longer")]
        flags = [*self._size.network, *kind]
        return self._add(*where, steps.decode_greedily, model=models[0], flags=flags, **given)
