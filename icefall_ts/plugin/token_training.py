"""The object `ts` in the train.py of a CTC or transducer recipe."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine import Scores
from icefall_ts.errors import InputError, require_k2
from icefall_ts.losses import FrameKLLoss, StudentRecorder, TokenKLLoss
from icefall_ts.losses.native_ctc import native_ctc
from icefall_ts.plugin.checkpoints import Build, Checkpoint
from icefall_ts.plugin.flags import TOKEN_TRAINING
from icefall_ts.plugin.token_teachers import TOKENS, check_tokens, hash_of_tokens, token_teachers
from icefall_ts.plugin.training import Training
from icefall_ts.teachers import TargetReport

logger = logging.getLogger(__name__)

_PLACES = {"transducer": 1, "ctc": 2}
"""Where icefall's models return the loss of each head, after the simple loss."""


class TokenTraining(Training):
    """Mixes token KL into the loss of each CTC or transducer head. Validation stays as it is."""

    _FLAGS = TOKEN_TRAINING

    def __init__(self) -> None:
        super().__init__()
        self._tokenize: Callable[[list[str]], Any] | None = None
        self._lesson: _Lesson | None = None
        self._taught_heads: set[str] = set()

    def start(self, params: Any) -> None:
        super().start(params)
        flags = self.flags
        flags.only_with(flags.teachers, "--teachers", "teacher_head")
        flags.only_with(self.is_student, "--teachers or --targets", "untranscribed")
        is_live = flags.teachers and not flags.targets
        flags.only_with(is_live, "--teachers, and without --targets", "frame_kl_share")
        for key in ("teacher_weight", "frame_kl_share"):
            if not 0 <= getattr(flags, key) <= 1:
                raise InputError(f"--{key.replace('_', '-')} must be between 0 and 1")

    def model(self, build: Build) -> nn.Module:
        params, flags = self.params, self.flags
        params[TOKENS] = hash_of_tokens(params)
        model = build(params)
        if self.is_student:
            self._kl = TokenKLLoss(
                flags.ensemble_weights,
                flags.combine,
                self._temperature,
                blank=params.get("blank_id", 0),
                reduction="none",
                balanced=True,
            )
            self._frame_kl = FrameKLLoss(
                temperature=self._temperature, reduction="none", balanced=True
            )
        if flags.teachers:
            self._ensemble = self._load_teachers(build, model)
        return model

    def tokenize_by(self, tokenize: Callable[[list[str]], Any]) -> None:
        """Takes the recipe's own way from transcripts to tokens, which stored targets follow."""
        self._tokenize = tokenize

    def loader(self, make_loader: Callable[..., Any]) -> Callable[..., Any]:
        with_targets = super().loader(make_loader)
        if not self.flags.untranscribed:
            return with_targets
        return lambda cuts, *args, **kwargs: with_targets(cuts.map(_with_texts), *args, **kwargs)

    def forward(self, model: nn.Module, batch: dict[str, Any], is_training: bool) -> Any:
        """Wraps a model that computes its own losses from the tokens `y`."""
        self._begin(model, batch, is_training)

        def untaught(*args: Any, **kwargs: Any) -> Any:
            with native_ctc():
                return model(*args, **kwargs)

        def taught(*args: Any, y: Any, **kwargs: Any) -> Any:
            tokens = self._teach(y.tolist())
            if self.flags.untranscribed:
                y = require_k2().RaggedTensor(tokens, dtype=torch.int32).to(y.device)
            is_warped = kwargs.get("use_spec_aug") and (kwargs.get("time_warp_factor") or 0) > 0
            if self.flags.frame_kl_share and is_warped:
                raise InputError(
                    "--frame-kl-share needs the teacher's timing, and this model warps time; give "
                    "--spec-aug-time-warp-factor 0"
                )
            with StudentRecorder() as recorder:
                losses = model(*args, y=y, **kwargs)
            if torch.is_tensor(losses):
                return self._mixed({"transducer": (losses, recorder.transducer())})[0]
            own = {head: losses[_PLACES[head]] for head in recorder.heads}
            heads = {head: (loss, getattr(recorder, head)()) for head, loss in own.items()}
            mixed = dict(zip((_PLACES[head] for head in heads), self._mixed(heads)))
            return tuple(mixed.get(place, each) for place, each in enumerate(losses))

        return untaught if self._lesson is None else taught

    def scoring(self, model: nn.Module, batch: dict[str, Any], is_training: bool) -> nn.Module:
        """Wraps a model that gives frame scores, for `k2.ctc_loss`."""
        self._begin(model, batch, is_training)
        return model

    def tokens(self, token_ids: Any, segments: Tensor) -> Any:
        """Wraps the tokens from which the graphs of `k2.ctc_loss` are compiled."""
        if self._lesson is None:
            return token_ids
        tokens = self._teach(_as_lists(token_ids), segments)
        return tokens if self.flags.untranscribed else token_ids

    def ctc_loss(self, stock_loss: Callable[..., Tensor], segments: Tensor) -> Any:
        """Wraps `k2.ctc_loss`. With a lexicon, the teachers choose the tokens."""
        lesson = self._lesson
        if lesson is None:
            return stock_loss

        def taught(decoding_graph: Any, dense_fsa_vec: Any, *args: Any, **kwargs: Any) -> Tensor:
            if lesson.targets is None:
                if self.flags.untranscribed:
                    raise InputError("--untranscribed needs BPE units or characters, not a lexicon")
                self._teach([None] * len(segments), segments)
            own = stock_loss(decoding_graph, dense_fsa_vec, *args, **kwargs)
            if kwargs.get("reduction") == "mean":
                raise InputError('a student needs k2.ctc_loss with the reduction "sum" or "none"')
            return self._mixed({"ctc": (own, Scores.of(dense_fsa_vec))})[0]

        return taught

    def report(self, info: Any) -> Any:
        if "transducer_loss" in self._parts and "pruned_loss" in info:
            self._parts["pruned_loss"] = self._parts.pop("transducer_loss")
        return super().report(info)

    def _load_teachers(self, build: Build, student: nn.Module) -> nn.Module:
        models = []
        for path in self.flags.teachers:
            checkpoint = Checkpoint.read(path)
            check_tokens(checkpoint, self.params)
            models.append(checkpoint.rebuild(build, self.params))
        wants_frames = self.flags.frame_kl_share or not hasattr(student, "joiner")
        return token_teachers(models, self.params, self.flags.teacher_head, wants_frames)

    def _store_targets(self, cuts: Any, folder: Path, **options: Any) -> TargetReport:
        recipes_own = self._tokenize
        if recipes_own is None:
            raise InputError(
                "the patch did not find how this recipe makes tokens, so it cannot store targets; "
                "use --teachers alone, or make them by `icefall-ts targets`"
            )

        def tokenize(text: str) -> list[int] | None:
            if self.flags.untranscribed and not text.strip():
                return None
            try:
                return _as_lists(recipes_own([text]))[0]
            except AttributeError as error:
                raise InputError("stored targets need BPE units or characters") from error

        if torch.cuda.is_available():
            rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
            self._device = torch.device("cuda", rank % torch.cuda.device_count())
        return super()._store_targets(cuts, folder, tokenize=tokenize)

    def _begin(self, model: nn.Module, batch: dict[str, Any], is_training: bool) -> None:
        self._lesson = None
        if self.is_student and is_training:
            self._device = next(model.parameters()).device
            # A conformer may scale its input in place.
            features = None if self.flags.targets else batch["inputs"].to(self._device, copy=True)
            self._lesson = _Lesson(batch, features)

    def _teach(self, tokens: Sequence[Any], segments: Tensor | None = None) -> list[list[int]]:
        """Get the batch's targets, and return the tokens that they follow."""
        lesson: Any = self._lesson
        if self.flags.untranscribed:
            tokens = [each or None for each in tokens]
        if self.flags.targets:
            stored = self._stored_targets(lesson.batch)
            lesson.tokens, targets = stored.for_loss(self._kl, segments, tokens)
            lesson.targets = targets.to(self._device)
            return lesson.tokens
        where = [] if segments is None else [segments]
        ensemble = self._ensemble.to(self._device)
        lesson.teachers = ensemble(lesson.features, lesson.batch["supervisions"], *where)
        lesson.tokens = self._kl.token_sequences(lesson.teachers, tokens)
        lesson.targets = self._kl.targets(lesson.teachers, lesson.tokens)
        return lesson.tokens

    def _mixed(self, heads: dict[str, tuple[Tensor, Any]]) -> list[Tensor]:
        """For each head, its own loss mixed with the KL, from that loss and its outputs."""
        lesson: Any = self._lesson
        share, weight = self.flags.frame_kl_share, self.flags.teacher_weight
        if not heads:
            raise InputError("this model has neither a CTC head nor a transducer to teach")
        if share and not ("ctc" in heads and isinstance(lesson.teachers[0], Scores)):
            raise InputError(
                "--frame-kl-share needs a CTC head in the student and the first teacher"
            )
        losses, parts = [], {"kl_loss": 0.0}
        for head, (own, outputs) in heads.items():
            copies = len(outputs) // len(lesson.tokens)  # CR-CTC makes two, and halves its loss.
            targets = lesson.targets.repeat(copies, 1, 1)
            kl = self._kl(outputs, lesson.tokens * copies, targets=targets)
            parts["kl_loss"] += self._kl.metrics["kl_loss"] / copies
            if share and head == "ctc":
                first = lesson.teachers[0]  # The frames of several CTC models blur each other.
                frames = Scores(first.log_probs.repeat(copies, 1, 1), first.lengths.repeat(copies))
                kl = (1 - share) * kl + share * self._frame_kl(outputs, teachers=[frames])
                parts["frame_kl_loss"] = self._frame_kl.metrics["soft_loss"] / copies
            parts[f"{head}_loss"] = own.detach()[own.isfinite()].sum().item()
            kl = (kl if own.dim() else kl.sum()).to(own) / copies
            losses.append((1 - weight) * own + weight * kl)
            if head not in self._taught_heads and losses[-1].requires_grad:
                self._taught_heads.add(head)
                losses[-1].register_hook(partial(_warn_if_unweighted, head))
        num_frames = int(lesson.batch["supervisions"]["num_frames"].sum())
        self._note({**parts, "frames": num_frames // self.params.get("subsampling_factor", 1)})
        self._lesson = None
        return losses


class _Lesson:
    """One training batch, and what the teachers have said about it so far."""

    def __init__(self, batch: dict[str, Any], features: Tensor | None) -> None:
        self.batch, self.features = batch, features
        self.teachers: list[Any] = []
        self.tokens: list[list[int]] = []
        self.targets: Tensor | None = None


def _warn_if_unweighted(head: str, gradient: Tensor) -> None:
    if not gradient.any():
        logger.warning(
            "This recipe gives its %s loss no weight at first, so the teachers have no effect "
            "until its warm-up ends",
            head,
        )


def _as_lists(tokens: Any) -> list[list[int]]:
    return tokens.tolist() if hasattr(tokens, "tolist") else tokens


def _with_texts(cut: Any) -> Any:
    """The recipe's tokeniser takes an empty text, but not None."""
    return cut.map_supervisions(lambda said: replace(said, text=said.text or ""))
