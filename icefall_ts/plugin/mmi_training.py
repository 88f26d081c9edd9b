"""The object `ts` in the train.py of an LF-MMI recipe."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.compile.lang import Lang
from icefall_ts.engine.device import to_device
from icefall_ts.errors import InputError
from icefall_ts.losses import LFMMILoss, LFSMBRLoss, SequenceKLLoss, SequenceLoss
from icefall_ts.plugin.checkpoints import Build, Checkpoint, numbered_checkpoint
from icefall_ts.plugin.ensemble import as_ensemble, load_models, wants_retiming
from icefall_ts.plugin.flags import MMI_TRAINING, STOCK
from icefall_ts.plugin.outputs import Outputs
from icefall_ts.plugin.prefetching import Prefetching
from icefall_ts.plugin.training import Training
from icefall_ts.teachers import timing_overlap
from icefall_ts.teachers.models.checkpoints import RECORD

logger = logging.getLogger(__name__)


class MmiTraining(Training):
    """Gives an LF-MMI recipe other criteria, topologies, trees and teachers."""

    _FLAGS = MMI_TRAINING

    def __init__(self) -> None:
        super().__init__()
        self.criterion = self._valid_criterion = STOCK
        self._supervised: SequenceLoss | None = None
        self._validation: SequenceLoss | None = None
        self._has_warm_up = self._has_checked_timing = False

    def start(self, params: Any) -> None:
        super().start(params)
        flags = self.flags
        self.outputs = Outputs.from_flags(Lang(params.lang_dir).tokens, flags.topology, flags.tree)
        own = STOCK if self.outputs.are_stock else "mmi"
        self.criterion = flags.criterion or ("mmi" if self.is_student else own)
        self._valid_criterion = flags.valid_criterion or own
        flags.only_with(self.criterion == "bmmi", "--criterion bmmi", "boost")
        flags.only_with(self.criterion == "smbr", "--criterion smbr", "mmi_weight", "silence_scale")
        flags.only_with(self.criterion != STOCK, "our criteria", "leaky_hmm", "xent_weight")
        flags.only_with(flags.teachers, "--teachers", "teacher_trees", "retime")
        if self.is_student and self.criterion != "mmi":
            raise InputError(f"a student's KL is mixed with mmi, not with {self.criterion}")

    def warm_up_compiler(self, bpe_compiler: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps the compiler of zipformer_mmi's first updates, which train by plain CTC."""
        self._has_warm_up, updates = True, self.flags.ctc_updates
        if updates and not self.outputs.are_stock:
            raise InputError("--ctc-updates needs the CTC topology, without a tree")
        if updates is not None:
            self.params.warm_step = updates
        elif self.is_student or self.flags.init_from or not self.outputs.are_stock:
            self.params.warm_step = 0
        elif self.criterion != STOCK:
            logger.info("%s begins after %d updates of CTC", self.criterion, self.params.warm_step)
        return bpe_compiler if self._has_word_pieces else _PhoneCtcCompiler

    def graph_compiler(self, stock_compiler: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps icefall's MmiTrainingGraphCompiler."""

        def make(lang_dir: Any, **options: Any) -> Any:
            if not self._has_word_pieces and Path(lang_dir, "uniq_lexicon.txt").exists():
                options["uniq_filename"] = "uniq_lexicon.txt"  # A word has several pronunciations.
            if self.outputs.are_stock and self.criterion == self._valid_criterion == STOCK:
                return stock_compiler(lang_dir, **options)
            self._compiler = MmiTrainingGraphCompiler(
                lang_dir, topology=self.outputs.topology, tree=self.outputs.tree, **options
            )
            return self._compiler

        return make

    def model(self, build: Build) -> nn.Module:
        params, flags = self.params, self.flags
        flags.only_with(self._has_warm_up, "a recipe that starts by CTC", "ctc_updates")
        params.vocab_size = self.outputs.size
        params[RECORD] = {**self.outputs.record(), "lang_dir": str(params.lang_dir)}
        if "use_ali_until" in params and not self.outputs.are_stock:
            params.use_ali_until = 0  # conformer_mmi's stored alignments are of tokens.
        model = build(params)
        batch = params.get("start_batch", 0)
        resumed = numbered_checkpoint(params.exp_dir, params.start_epoch - 1, batch)
        if resumed.is_file():
            Checkpoint.read(resumed).outputs(self.outputs.tokens, self.outputs)
        elif flags.init_from:
            Checkpoint.read(flags.init_from).initialise(model, self.outputs)

        den_scale = params.get("den_scale", 1.0)
        if self._valid_criterion != STOCK:
            self._validation = LFMMILoss(self._compiler, den_scale=den_scale)
        if self.is_student:
            self._kl = self._student_loss(build)
        elif self.criterion != STOCK:
            self._supervised = self._supervised_loss(den_scale)
        if flags.given:
            criterion = "sequence KL and mmi" if self.is_student else self.criterion
            logger.info("Training by %s, with %s", criterion, self.outputs)
        return model

    def loader(self, make_loader: Callable[..., Any]) -> Callable[..., Any]:
        """On a GPU, a batch's numerators are also compiled while the model works on it."""
        with_targets, loss_fn = super().loader(make_loader), self._supervised or self._kl
        if loss_fn is None or self._compiler.device.type == "cpu":
            return with_targets
        return lambda *args, **kwargs: Prefetching(with_targets(*args, **kwargs), loss_fn)

    def loss(
        self, stock_loss: Any, batch: dict[str, Any], segments: Tensor, is_training: bool
    ) -> Callable[..., Tensor]:
        """Wraps icefall's LFMMILoss. Validation is plain LF-MMI, whatever the criterion."""
        if not is_training:
            return self._validation or stock_loss
        if self.criterion == STOCK:
            return stock_loss

        def ours(dense_fsa_vec: Any, texts: Sequence[str]) -> Tensor:
            loss_fn = self._supervised or self._kl
            taught = self._teach(batch, segments) if self.is_student else {}
            loss = loss_fn(dense_fsa_vec, texts, **taught)
            self._note(loss_fn.metrics)
            return loss

        return ours

    def report(self, info: Any) -> Any:
        if self._parts and "mmi_loss" not in self._parts:  # The recipe calls any loss by that name.
            info.pop("mmi_loss", None)
        return super().report(info)

    @property
    def _has_word_pieces(self) -> bool:
        return Path(self.params.lang_dir, "bpe.model").exists()

    @property
    def _regularisers(self) -> dict[str, Any]:
        return {"leaky_hmm": self.flags.leaky_hmm, "xent_weight": self.flags.xent_weight}

    def _supervised_loss(self, den_scale: float) -> SequenceLoss:
        flags = self.flags
        if self.criterion == "smbr":
            risk = {"mmi_weight": flags.mmi_weight, "silence_scale": flags.silence_scale}
            return LFSMBRLoss(self._compiler, **risk, **self._regularisers)
        boost = flags.boost if self.criterion == "bmmi" else 0.0
        return LFMMILoss(self._compiler, den_scale=den_scale, boost=boost, **self._regularisers)

    def _student_loss(self, build: Build) -> SequenceKLLoss:
        flags, trees, self._device = self.flags, None, self._compiler.device
        if flags.teachers:
            models, outputs = load_models(
                flags.teachers, build, self.params, self.outputs, flags.teacher_trees
            )
            retime_by = self._compiler if wants_retiming(flags, outputs) else None
            self._ensemble = as_ensemble(models, outputs, self.params, retime_by)
            self._ensemble.to(self._device)
            trees = [each.tree for each in outputs]
        return SequenceKLLoss(
            self._compiler,
            trees,
            flags.ensemble_weights,
            flags.combine,
            flags.teacher_weight,
            self._temperature,
            balanced=True,
            **self._regularisers,
        )

    def _teach(self, batch: dict[str, Any], segments: Tensor) -> dict[str, Any]:
        """The teachers' part of the arguments of the KL."""
        if self.flags.targets:
            return {"targets": self._stored_targets(batch).for_loss(self._kl, segments)}
        features = to_device(batch["inputs"], self._device)
        teachers = self._ensemble(features, batch["supervisions"], segments)
        if not self._has_checked_timing and len(teachers) > 1:
            self._has_checked_timing = True
            overlap = timing_overlap(teachers, self._compiler, self._kl.teacher_trees)
            logger.info("The teachers' timing overlap is %.2f or more", overlap.min())
        return {"teachers": teachers}


class _PhoneCtcCompiler:
    """icefall's CTC compiler for a lexicon, behind the interface of its compiler for BPE."""

    def __init__(self, lang_dir: Any, device: Any = "cpu", **_: Any) -> None:
        from icefall.graph_compiler import CtcTrainingGraphCompiler
        from icefall.lexicon import Lexicon

        self.compile = CtcTrainingGraphCompiler(Lexicon(lang_dir), device).compile

    def texts_to_ids(self, texts: list[str]) -> list[str]:
        """It compiles from words, which may have several pronunciations."""
        return texts
