"""A system's unigram lattices of the training set, on which another goes on training."""

from pathlib import Path
from typing import Any

from icefall_ts.decode import TrainingLattice, read_lattices
from icefall_ts.recipe.data.batches import Batch
from icefall_ts.recipe.decoding.searching import generate_lattices
from icefall_ts.recipe.runner.stages import MMI
from icefall_ts.recipe.settings.experiment import Settings
from icefall_ts.recipe.supervision.base import Planner, Setup, Supervision


def lattices_folder(name: str, pronunciations: str = "best") -> str:
    return f"lattices/{name}" if pronunciations == "best" else f"lattices/{name}.all-pronunciations"


def plan_lattices(plan: Planner, name: str, pronunciations: str = "best") -> Path:
    """The folder of the task that makes them."""
    if_set = {} if pronunciations == "best" else {"pronunciations": pronunciations}
    return plan.add(
        MMI,
        lattices_folder(name, pronunciations),
        generate_lattices,
        system=plan.trained(name),
        acoustic_scale=plan.settings.systems[name].decoding.acoustic_scale,
        hardware=plan.hardware,
        beams=plan.settings.lattices,
        train=plan.train,
        lang=plan.lang,
        topology=plan.settings.system_topology(name),
        **if_set,
    )


class Lattices(Supervision):
    """Those of the system's `init`, each with its transcript in it."""

    @classmethod
    def plan(cls, plan: Planner, name: str) -> dict[str, Any]:
        system = plan.settings.systems[name]
        folder = plan_lattices(plan, system.init, system.pronunciations)
        return {"lattices": [folder / "complete.npz"]}

    @classmethod
    def folders(cls, settings: Settings, name: str) -> list[str]:
        system = settings.systems[name]
        return [lattices_folder(system.init, system.pronunciations)]

    def __init__(self, setup: Setup) -> None:
        stored = read_lattices(setup.lattices[0])
        self._lattices = {name: TrainingLattice(each) for name, each in stored.items()}

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        return {"lattices": [self._lattices[utterance.name] for utterance in batch.utterances]}
