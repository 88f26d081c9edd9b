"""Loads a recogniser from Hugging Face's hub or from a folder, and says what the folder lacks."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch.torch_version import TorchVersion

from icefall_ts.errors import InputError, MissingDependencyError, require
from icefall_ts.formats.files import PathLike
from icefall_ts.teachers.models.pretrained_ctc import CtcRecogniser
from icefall_ts.teachers.models.pretrained_whisper import WhisperRecogniser

logger = logging.getLogger(__name__)

_WORKS_WITH_ANY_TORCH = "4.46.3"  # The extra `pretrained` names it too.
_REMEDY = (
    "Keep your torch, which k2 is built for, and run: "
    f"pip install 'transformers=={_WORKS_WITH_ANY_TORCH}'"
)
# Some releases find out only once they load a model, or a file of weights that is a pickle.
_WANTS_ANOTHER_TORCH = re.compile(r"upgrade torch|module 'torch[\w.]*' has no|from 'torch[\w.]*'")
_FILES = {  # Any one of them will do.
    "configuration": ("config.json",),
    "weights": ("*.safetensors", "pytorch_model*.bin"),
    "feature extractor": ("preprocessor_config.json", "processor_config.json"),
    "tokenizer": ("vocab.json", "tokenizer.json", "*.model"),
}


def require_transformers() -> ModuleType:
    """Import transformers, or name a release that works with the torch that is installed."""
    hf = require("transformers", _REMEDY)
    if TorchVersion(hf.__version__) < _WORKS_WITH_ANY_TORCH:
        raise MissingDependencyError(
            f"transformers {hf.__version__} is too old, and reports weights as missing that are "
            f"there. {_REMEDY}"
        )
    if not hf.is_torch_available():
        raise MissingDependencyError(
            f"transformers {hf.__version__} refuses to use torch {torch.__version__}. {_REMEDY}"
        )
    return hf


def load_recogniser(name: PathLike, language: str | None) -> CtcRecogniser | WhisperRecogniser:
    hf, source = require_transformers(), os.fspath(name)
    could_be_a_name = isinstance(name, str) and re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name)
    if not could_be_a_name and not Path(source).is_dir():
        raise InputError(f"{source}: no such folder")

    def part(what: str, loader: Any, **options: Any) -> Any:
        if Path(source).is_dir() and not _has(Path(source), what):
            raise InputError(_lacking(Path(source)))
        return loader.from_pretrained(source, trust_remote_code=False, **options)

    with _blaming(source):
        is_whisper = part("configuration", hf.AutoConfig).model_type == "whisper"
        loader = hf.WhisperForConditionalGeneration if is_whisper else hf.AutoModelForCTC
        model, report = part("weights", loader, output_loading_info=True)
        # transformers would fill these with random numbers. Only training uses the masks' value.
        missing = sorted(key for key in report["missing_keys"] if "masked_spec_embed" not in key)
        if missing:
            raise InputError(f"its files lack {missing[0]}, so it was not trained to recognise")
        front_end = part("feature extractor", hf.AutoFeatureExtractor)
        tokenizer = part("tokenizer", hf.AutoTokenizer)
        if is_whisper:
            return WhisperRecogniser(model.float(), front_end, tokenizer, language)
        if language is not None and getattr(tokenizer, "target_lang", None) is not None:
            tokenizer.set_target_lang(language)  # MMS has tokens and an adapter for each.
            model.load_adapter(language)
        elif language is not None:
            logger.warning("%s cannot be told a language, so %r has no effect", source, language)
        return CtcRecogniser(model.float(), front_end, tokenizer, language)


def _has(folder: Path, what: str) -> bool:
    return any(any(folder.glob(pattern)) for pattern in _FILES[what])


def _lacking(folder: Path) -> str:
    if (folder / "adapter_config.json").exists() and not _has(folder, "configuration"):
        return "it holds only a PEFT adapter; save the model that merge_and_unload() returns"
    absent = [f"{what} ({files[0]})" for what, files in _FILES.items() if not _has(folder, what)]
    return (
        f"it lacks its {' and its '.join(absent)}. Call save_pretrained with this folder on both "
        "the model and the processor that it was trained with"
    )


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # transformers, its hub and its readers of files raise all kinds.
        cause = str(error).strip().partition("\n")[0]
        if _WANTS_ANOTHER_TORCH.search(str(error)):
            raise MissingDependencyError(
                f"{source}: this transformers cannot load it with torch {torch.__version__} "
                f"({cause}). {_REMEDY}"
            ) from error
        raise InputError(
            f"{source}: cannot be loaded as a CTC model or Whisper: {cause}"
        ) from error
