"""The criteria on the lattices of the system that training starts from."""

from typing import Any, ClassVar

from icefall_ts import losses
from icefall_ts.recipe.criteria.base import (
    SCALES,
    TEACHING,
    Criterion,
    Misfit,
    Sources,
    graph_options,
    teaching_options,
)
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.supervision.base import Setup, Texts
from icefall_ts.recipe.supervision.lattices import Lattices
from icefall_ts.recipe.supervision.teachers import LiveTeachers

_CHANGES_OF_TEMPO = ("stretch", "speed")


class _OnLattices(Criterion):
    regularisers = ("xent_weight", "l2_weight")
    needs_init = True

    @classmethod
    def inherit(cls, system: SystemSettings, values: dict[str, Any]) -> None:
        values["augmentation"] |= dict.fromkeys(_CHANGES_OF_TEMPO, 0.0)

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        for setting in _CHANGES_OF_TEMPO:
            if getattr(settings.systems[name].augmentation, setting):
                raise Misfit(f"augmentation.{setting}", "must be 0: lattices have fixed times")

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        phrases = super().describe(settings, name)
        has_all = settings.systems[name].pronunciations == "all"
        return [*phrases, "all pronunciations"] if has_all else phrases

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Texts, Lattices]

    @staticmethod
    def _options(system: SystemSettings) -> dict[str, Any]:
        return graph_options(system) | {"leaky_hmm": 0.0, "pronunciations": system.pronunciations}


class LatticeMmi(_OnLattices):
    name, title = "lattice-mmi", "lattice MMI"
    reads = (*SCALES, "pronunciations")

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        return losses.LatticeMMILoss(setup.compiler, **cls._options(setup.settings))


class _LatticeMbr(_OnLattices):
    unit: ClassVar[str]

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        system = setup.settings
        return losses.LatticeMBRLoss(
            setup.compiler,
            unit=cls.unit,
            mmi_weight=system.mmi_weight,
            silence_scale=system.silence_scale,
            **cls._options(system),
        )


class LatticeSmbr(_LatticeMbr):
    name, title, unit = "lattice-smbr", "lattice sMBR", "state"
    reads = (*SCALES, "mmi_weight", "silence_scale", "pronunciations")


class LatticeMpe(_LatticeMbr):
    name, title, unit = "lattice-mpe", "lattice MPE", "phone"
    reads = (*SCALES, "mmi_weight", "pronunciations")


class LatticeKl(_OnLattices):
    name, title = "lattice-kl", "lattice KL ({combine})"
    reads: ClassVar[tuple[str, ...]] = (*SCALES, *TEACHING, "balanced", "combine")

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Texts, Lattices, LiveTeachers]

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        system = setup.settings
        return losses.LatticeKLLoss(
            setup.compiler,
            teacher_trees=setup.teacher_trees,
            marks=system.marks if "marks" in cls.reads else "state",
            **teaching_options(system) | cls._options(system),
        )


class ArcKl(LatticeKl):
    name, title = "arc-kl", "arc KL ({marks})"
    reads = (*LatticeKl.reads, "marks")
