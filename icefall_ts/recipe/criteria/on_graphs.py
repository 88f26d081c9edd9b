"""The lattice-free criteria."""

from typing import Any

from icefall_ts import losses
from icefall_ts.recipe.criteria.base import (
    SCALES,
    TEACHING,
    Criterion,
    Misfit,
    Sources,
    graph_options,
    teaching_options,
    transcripts,
)
from icefall_ts.recipe.settings.experiment import MMI, Settings, SystemSettings
from icefall_ts.recipe.supervision.base import Setup
from icefall_ts.recipe.supervision.copies import LabelledCopies
from icefall_ts.recipe.supervision.teachers import LiveTeachers
from icefall_ts.recipe.supervision.word_lists import Hypotheses, WordLists, training_unigram


class LatticeFreeMmi(Criterion):
    name, title = MMI, "LF-MMI"

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        return losses.LFMMILoss(setup.compiler, **graph_options(setup.settings))


class BoostedMmi(Criterion):
    name, title = "bmmi", "LF-bMMI"
    reads = (*SCALES, "boost")

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        system = setup.settings
        return losses.LFMMILoss(setup.compiler, boost=system.boost, **graph_options(system))


class Smbr(Criterion):
    name, title = "smbr", "LF-sMBR"
    reads = (*SCALES, "mmi_weight", "silence_scale")

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        system = setup.settings
        return losses.LFSMBRLoss(
            setup.compiler,
            mmi_weight=system.mmi_weight,
            silence_scale=system.silence_scale,
            **graph_options(system),
        )


class SequenceKl(Criterion):
    name, title = "sequence-kl", "sequence KL ({combine})"
    reads = (*SCALES, *TEACHING, "balanced", "combine", "copies")
    can_ignore_transcripts = True

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        system = settings.systems[name]
        if system.copies > system.training.epochs:
            most = f"{system.training.epochs}, its training.epochs"
            raise Misfit("copies", f"must be at most {most}: an epoch takes one")

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        """Without transcripts, the cross-entropy term learns the teachers' occupancy."""
        if system.copies and system.teacher_weight == 1:
            return [LabelledCopies]
        if system.copies:
            return [*transcripts(system), LabelledCopies]
        if system.augmentation.voiding_transcripts:
            return [LiveTeachers]
        return [*transcripts(system), LiveTeachers]

    @classmethod
    def needs_alignments(cls, system: SystemSettings) -> bool:
        """Live teachers label the aligned utterances, even where those lose their alignments."""
        sources = cls.supervision(system) if system.copies else transcripts(system)
        return any(source.needs_alignments for source in sources)

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        options = teaching_options(setup.settings) | graph_options(setup.settings)
        return losses.SequenceKLLoss(setup.compiler, setup.teacher_trees, **options)


class WordKl(Criterion):
    name, title = "word-kl", "word KL ({hypotheses}, {hypothesis_lm} LM)"
    reads = (
        *SCALES,
        *TEACHING,
        *("hypotheses", "num_hypotheses", "hypothesis_lm", "shared_lm", "normalise"),
    )
    shares_frames = False

    @classmethod
    def inherit(cls, system: SystemSettings, values: dict[str, Any]) -> None:
        if system.shared_lm:
            values["training"]["leaky_hmm"] = 0.0
            values["hypothesis_lm"] = "unigram"

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        system = settings.systems[name]
        if not system.shared_lm:
            if system.normalise != SystemSettings.normalise:
                raise Misfit("normalise", "is read only with `shared_lm: true`")
            return
        if system.hypothesis_lm != "unigram":
            raise Misfit("hypothesis_lm", "must be unigram, the LM that is shared")
        if system.training.leaky_hmm:
            raise Misfit("training.leaky_hmm", "must be 0: a word LM has no leak")
        if system.hypotheses == "samples" and system.normalise != "lm":
            raise Misfit("normalise", "must be lm: samples are drawn from all sentences")

    @classmethod
    def learns_from_transducers(cls, system: SystemSettings) -> bool:
        return system.hypothesis_lm == "decoding"

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        phrases = super().describe(settings, name)
        return [*phrases, "shared LM"] if settings.systems[name].shared_lm else phrases

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        has_stored_lists = system.shared_lm and system.hypotheses == "n-best"
        return [*transcripts(system), WordLists if has_stored_lists else Hypotheses]

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        system, options = setup.settings, graph_options(setup.settings)
        if system.shared_lm:
            word_lm = setup.word_lm
            if word_lm is None and setup.train:
                word_lm = training_unigram(setup.compiler.lang_dir, setup.train)
            options |= {"word_lm": word_lm, "normalise": system.normalise}
        if WordLists in cls.supervision(system):  # A temperature flattens only the teachers.
            options["posterior_scale"] = 1 / system.temperature
        return losses.WordKLLoss(
            setup.compiler,
            weights=system.weights or None,
            teacher_weight=system.teacher_weight,
            **options,
        )
