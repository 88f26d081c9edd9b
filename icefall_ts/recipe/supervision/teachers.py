"""Teachers that hear the same augmented features as their student, batch by batch."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.recipe.data.batches import Batch
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.supervision.base import Setup, Supervision
from icefall_ts.teachers import TeacherEnsemble


def load_ensemble(systems: Sequence[TrainedSystem], hardware: Hardware) -> TeacherEnsemble:
    models = [system.load_model(hardware.device) for system in systems]
    return TeacherEnsemble(models, adapter=partial(_score, hardware))


def _score(hardware: Hardware, model: nn.Module, features: Tensor, lengths: Tensor) -> Scores:
    """A network of the recipe takes its lengths on the CPU."""
    return hardware.score(model, features, lengths.cpu())


class LiveTeachers(Supervision):
    def __init__(self, setup: Setup) -> None:
        self._ensemble = load_ensemble(setup.teachers, setup.hardware)
        self._device = setup.hardware.device

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        return {"teachers": self._ensemble(batch.features.to(self._device), batch.lengths)}
