"""A user's loss as a criterion. Its signatures say what it is given."""

import inspect
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.recipe.criteria.base import (
    REGULARISERS,
    Criterion,
    Misfit,
    Sources,
    graph_options,
    teaching_options,
    transcripts,
)
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.settings.training import TrainingSettings
from icefall_ts.recipe.supervision.base import Alignments, Setup, Supervision, Texts, Tokens
from icefall_ts.recipe.supervision.teachers import LiveTeachers

_SOURCES: dict[str, type[Supervision]] = {
    "texts": Texts,
    "alignments": Alignments,
    "tokens": Tokens,
    "teachers": LiveTeachers,
}
_PLAIN = SystemSettings(training=TrainingSettings(l2_weight=0.0))
_DEFAULTS = graph_options(_PLAIN) | teaching_options(_PLAIN)
"""At these values, those of the library's losses, a setting is left to the class's own default."""


def criterion_of_loss(name: str, loss_class: type[nn.Module]) -> type[Criterion]:
    """For `Class(compiler, **options)`, whose `forward` takes the scores and some of `_SOURCES`."""
    keywords, arguments = _parameters(loss_class, "__init__"), _parameters(loss_class, "forward")
    wanted = [each for each in list(arguments)[1:] if each in _SOURCES]
    lacking = [
        each.name
        for each in list(arguments.values())[1:]
        if each.default is each.empty and each.name not in _SOURCES
    ]
    if lacking or not wanted:
        found = f"but it needs {', '.join(lacking)}" if lacking else "but it takes none of them"
        raise InputError(
            f"the forward of {name} must take the scores and some of {', '.join(_SOURCES)}, {found}"
        )
    taken = [each for each in _DEFAULTS if each in keywords]
    reads = ["options", *(each for each in taken if each not in REGULARISERS)]
    regularisers = [each for each in taken if each in REGULARISERS]
    if "teachers" in wanted:
        reads.append("teachers")
    if "xent_scores" in arguments:
        regularisers.append("xent_branch")
    members = {
        "name": name,
        "title": loss_class.__name__,
        "reads": tuple(reads),
        "regularisers": tuple(regularisers),
        "has_tree": "tokens" not in wanted,
        "loss_class": loss_class,
        "keywords": keywords,
        "arguments_wanted": wanted,
    }
    return type(loss_class.__name__, (_OwnLoss,), members)


class _OwnLoss(Criterion):
    loss_class: ClassVar[type[nn.Module]]
    keywords: ClassVar[dict[str, inspect.Parameter]]
    arguments_wanted: ClassVar[list[str]]

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        options, known = settings.systems[name].options, list(cls.keywords)
        takes_any = all(_passes_on(each) for each in _definitions(cls.loss_class, "__init__"))
        for option in options:
            if option not in known and not takes_any:
                cause = f"is no keyword of {cls.name}, which takes: {', '.join(known) or 'none'}"
                raise Misfit(f"options.{option}", cause)

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [_SOURCES[argument] for argument in cls.arguments_wanted]

    @classmethod
    def needs_alignments(cls, system: SystemSettings) -> bool:
        return "alignments" in cls.arguments_wanted and Alignments in transcripts(system)

    @classmethod
    def make_loss(cls, setup: Setup) -> OverflowSkippingLoss:
        system = setup.settings
        offered = graph_options(system) | teaching_options(system)
        options = {name: value for name, value in offered.items() if value != _DEFAULTS[name]}
        if setup.teachers:
            options["teacher_trees"] = setup.teacher_trees
        options = {name: value for name, value in options.items() if name in cls.keywords}
        options |= system.options
        first = next(iter(cls.keywords.values()), None)
        takes_compiler = first and first.kind != first.KEYWORD_ONLY and first.name not in options
        try:
            loss = cls.loss_class(*[setup.compiler] if takes_compiler else [], **options)
        except TypeError as error:
            raise InputError(
                f"criterion: {cls.name} must take the graph compiler, and the keywords of the "
                f"system's `options`: {error}"
            ) from error
        if any(weights.requires_grad for weights in loss.parameters()):
            raise InputError(
                f"criterion: {cls.name} has parameters, which the recipe would neither train nor "
                "store; put them in the network"
            )
        return _Counted(loss.to(setup.hardware.device), cls.name)


class _Counted(OverflowSkippingLoss):
    """Gives any loss the metrics that the trainer reads."""

    def __init__(self, loss: nn.Module, name: str) -> None:
        super().__init__()
        self.own, self._name = loss, name

    def forward(self, scores: Scores, **arguments: Any) -> Tensor:
        scores.check_numbers()
        loss = self.own(scores, **arguments)
        if not torch.is_tensor(loss) or loss.dim():
            found = list(loss.shape) if torch.is_tensor(loss) else type(loss).__name__
            raise InputError(
                f"criterion: {self._name} must give one number, the sum over a batch, not {found}"
            )
        own = getattr(self.own, "metrics", {})
        self.metrics = {"frames": int(scores.host_lengths.sum()), **own, "loss": loss.item()}
        return loss


def _parameters(loss_class: type, method: str) -> dict[str, inspect.Parameter]:
    """The named parameters of a method, with those of the bases that it passes keywords on to."""
    found: dict[str, inspect.Parameter] = {}
    for signature in _definitions(loss_class, method):
        for each in list(signature.parameters.values())[1:]:
            if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                found.setdefault(each.name, each)
        if not _passes_on(signature):
            break
    return found


def _definitions(loss_class: type, method: str) -> Iterator[inspect.Signature]:
    for owner in loss_class.__mro__[: loss_class.__mro__.index(nn.Module)]:
        if method in vars(owner):
            yield inspect.signature(vars(owner)[method])


def _passes_on(signature: inspect.Signature) -> bool:
    return any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())
