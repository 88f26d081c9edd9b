"""The criteria on token sequences: CTC, the transducer, and their students."""

from typing import Any, ClassVar

from icefall_ts.losses import TokenKLLoss
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.recipe.criteria.base import (
    TEACHING,
    Criterion,
    Misfit,
    Sources,
    teaching_options,
)
from icefall_ts.recipe.criteria.token_losses import AnyHead, FrameKLWithCtc, TwoParts
from icefall_ts.recipe.data.letters import are_letters
from icefall_ts.recipe.settings.data import LETTERS
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.supervision.base import Setup, Tokens
from icefall_ts.recipe.supervision.pretrained import HeldBackTexts, PretrainedTargets
from icefall_ts.recipe.supervision.teachers import LiveTeachers


class _OnTokens(Criterion):
    regularisers = ()
    has_tree = False
    gives_posteriors = True

    @classmethod
    def on_dev(cls, setup: Setup) -> Criterion:
        """No graph gives the posterior of a transducer, or of a word outside the lexicon."""
        if setup.settings.model.is_transducer or are_letters(setup.compiler.lang):
            return Criterion(_own_loss(setup), [Tokens(setup)])
        return super().on_dev(setup)


class Ctc(_OnTokens):
    name, title = "ctc", "CTC"
    reads = ("held_back",)

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        can_spell = settings.corpus.transcribed_hours and settings.lang.lexicon == LETTERS
        if settings.systems[name].held_back and not can_spell:
            raise Misfit(
                "held_back",
                f"needs corpus.transcribed_hours, and lang.lexicon={LETTERS} to spell new words",
            )

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        phrases = super().describe(settings, name)
        is_bound = settings.systems[name].held_back
        return [*phrases, "with the held-back transcripts"] if is_bound else phrases

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Tokens, HeldBackTexts] if system.held_back else [Tokens]

    @classmethod
    def make_loss(cls, setup: Setup) -> OverflowSkippingLoss:
        return _own_loss(setup)


class Transducer(Ctc):
    name, title = "transducer", "transducer loss"
    trains_transducers = True

    @classmethod
    def inherit(cls, system: SystemSettings, values: dict[str, Any]) -> None:
        if not system.init:
            values["model"]["head"] = "transducer"

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        if not settings.systems[name].model.is_transducer:
            raise Misfit("model.head", "must be transducer for that criterion")
        super().check(settings, name)


class CtcFrameKl(_OnTokens):
    name, title = "ctc-frame-kl", "CTC frame KL ({combine})"
    reads = (*TEACHING, "balanced", "combine", "retime")
    can_ignore_transcripts = True

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        phrases = super().describe(settings, name)
        return phrases if settings.systems[name].retime == "none" else [*phrases, "retimed"]

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Tokens, LiveTeachers]

    @classmethod
    def make_loss(cls, setup: Setup) -> OverflowSkippingLoss:
        return FrameKLWithCtc(setup.settings)


class TokenKl(_OnTokens):
    name, title = "token-kl", "token KL ({combine})"
    reads: ClassVar[tuple[str, ...]] = (*TEACHING, "balanced", "combine")
    trains_transducers = True
    shares_frames = False

    @classmethod
    def learns_from_transducers(cls, system: SystemSettings) -> bool:
        return True

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        phrases = super().describe(settings, name)
        return [*phrases, "transducer"] if settings.systems[name].model.is_transducer else phrases

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Tokens, LiveTeachers]

    @classmethod
    def make_loss(cls, setup: Setup) -> OverflowSkippingLoss:
        return AnyHead(TokenKLLoss(**teaching_options(setup.settings)), len(setup.compiler.tokens))


class PretrainedKl(TokenKl):
    """Token KL to a pretrained model on untranscribed speech, and the own loss on the rest."""

    name, title = "pretrained-kl", "token KL to {pretrained} where untranscribed"
    reads = ("pretrained", "teacher_weight", "temperature", "balanced")

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        if not settings.systems[name].pretrained:
            raise Misfit("pretrained", "must name a Hugging Face model or its folder")
        if not settings.corpus.has_untranscribed:
            raise Misfit(
                "",
                "learns from untranscribed speech; set corpus.untranscribed=true to keep the cuts "
                "without text, or corpus.transcribed_hours to hold transcripts back",
            )

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        system, (title, *more) = settings.systems[name], super().describe(settings, name)
        if not system.teacher_weight:
            title = f"transcripts by {system.pretrained} where untranscribed"
        return [title, *more]

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Tokens, PretrainedTargets]

    @classmethod
    def make_loss(cls, setup: Setup) -> OverflowSkippingLoss:
        return TwoParts(_own_loss(setup), super().make_loss(setup))


def _own_loss(setup: Setup) -> AnyHead:
    """CTC or the transducer loss, whichever the model's head has."""
    return AnyHead(TokenKLLoss(teacher_weight=0.0), len(setup.compiler.tokens))
