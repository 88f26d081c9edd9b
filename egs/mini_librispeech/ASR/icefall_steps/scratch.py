"""A scratch copy of icefall's zipformer_mmi, with the changes that one system needs."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from egs.shared.guide import patched, replaced
from icefall_ts import InputError
from icefall_ts.formats.files import write_text

RECIPE = "egs/librispeech/ASR/zipformer_mmi"
_TEACHERS_IN_THE_GUIDE = '["exp-a/pretrained.pt", "exp-b/pretrained.pt"]'


@dataclass(frozen=True)
class Edit:
    """Whole lines of one file, without their indentation, and what takes their place."""

    file: str
    old: str
    new: str


FOR_EVERY_SIZE = (
    # There is one dev set and one test set.
    Edit("train.py", "valid_cuts += librispeech.dev_other_cuts()", "pass"),
    Edit("decode.py", "test_other_cuts = librispeech.test_other_cuts()", "pass"),
    Edit("decode.py", "test_other_dl = librispeech.test_dataloaders(test_other_cuts)", "pass"),
    Edit("decode.py", "test_dl = [test_clean_dl, test_other_dl]", "test_dl = [test_clean_dl]"),
    # In icefall every seed has the same batches.
    Edit(
        "train.py",
        "train_dl.sampler.set_epoch(epoch - 1)",
        "train_dl.sampler.set_epoch(params.seed + epoch - 1)",
    ),
    # lhotse 1.33 omits an argument that the sampler of torch 1.13 demands and then ignores.
    Edit(
        "asr_datamodule.py",
        "from icefall.utils import str2bool",
        "from icefall.utils import str2bool\n"
        "torch.utils.data.Sampler.__init__ = lambda self, data_source=None: None",
    ),
)


def shrinking(channels: Sequence[int], ctc_steps: int, hurry: int) -> tuple[Edit, ...]:
    """What icefall has no flag for.

    Args:
        channels: of the three convolutions at the network's input.
        ctc_steps: the updates with CTC, before LF-MMI takes over.
        hurry: the network's warm-up, which is counted in updates, passes so many times as fast.
    """
    narrower = [
        Edit("zipformer.py", f"layer{n}_channels: int = {was},", f"layer{n}_channels: int = {now},")
        for n, was, now in zip((1, 2, 3), (8, 32, 128), channels)
    ]
    count = "set_batch_count(model, params.batch_idx_train{})"
    return (
        *narrower,
        Edit("train.py", '"warm_step": 2000,', f'"warm_step": {ctc_steps},'),
        Edit("train.py", count.format(""), count.format(f" * {hurry}")),
    )


def edited_sources(
    icefall: Path, edits: Sequence[Edit], sections: Sequence[str], teachers: Sequence[str]
) -> dict[str, str]:
    """The new text of each file that changes.

    Args:
        sections: the headings of the guide whose diffs go into train.py.
        teachers: the checkpoints that take the place of the guide's.
    """
    recipe = icefall / RECIPE
    names = {"train.py", *(edit.file for edit in edits)}
    sources = {name: (recipe / name).read_text(encoding="utf-8") for name in names}
    try:
        for edit in edits:
            sources[edit.file] = replaced(sources[edit.file], edit.old + "\n", edit.new + "\n")
        for section in sections:
            sources["train.py"] = patched(sources["train.py"], section)
    except ValueError as error:
        raise InputError(f"{recipe}: {error}The script fits icefall's commit 36e0420.") from error
    sources["train.py"] = sources["train.py"].replace(_TEACHERS_IN_THE_GUIDE, repr(list(teachers)))
    return sources


def copy_recipe(
    folder: Path,
    icefall: str,
    edits: Sequence[Edit],
    sections: Sequence[str],
    teachers: Sequence[str],
) -> None:
    """Links are followed, so that no change can reach the checkout."""
    folder.mkdir(parents=True, exist_ok=True)
    for source in Path(icefall, RECIPE).glob("*.py"):
        shutil.copyfile(source, folder / source.name)
    for name, text in edited_sources(Path(icefall), edits, sections, teachers).items():
        write_text(folder / name, text)
