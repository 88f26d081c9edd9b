"""A patched copy of one of icefall's recipes, and the running of its scripts."""

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from icefall_ts import InputError
from icefall_ts.errors import require
from icefall_ts.formats.files import write_bytes, write_text
from icefall_ts.plugin import patch_recipe

_RECIPES = "egs/librispeech/ASR"
_SMALL_NETWORKS = {"zipformer_mmi": "small_network.py", "zipformer": "small_zipformer.py"}

_EDITS = [
    # In icefall every seed has the same batches, and teachers gain from being different.
    ("train.py", "sampler.set_epoch(epoch - 1)", "sampler.set_epoch(params.seed + epoch - 1)"),
    # lhotse 1.33 omits an argument that the sampler of torch 1.13 demands and then ignores.
    (
        "asr_datamodule.py",
        "\nclass _SeedWorkers",
        "\ntorch.utils.data.Sampler.__init__ = lambda self, data_source=None: None\n\n"
        "\nclass _SeedWorkers",
    ),
    # A dev or test set may have fewer cuts than lhotse's ten buckets.
    *(
        (
            "asr_datamodule.py",
            f"DynamicBucketingSampler(\n            {cuts},",
            f"DynamicBucketingSampler(\n            {cuts},"
            f"\n            num_buckets=min(10, sum(1 for _ in {cuts})),",
        )
        for cuts in ("cuts_valid", "cuts")
    ),
]
_FAST_START = [
    (
        "from optim import Eden, ScaledAdam",
        "from fast_start import WARMED_UP, LinearDecay, make_optimizer",
    ),
    ("optimizer = ScaledAdam(", "optimizer = make_optimizer(\n        model,"),
    ("scheduler = Eden(", "scheduler = LinearDecay("),
    (
        "    valid_cuts = librispeech.dev_clean_cuts()",
        "    scheduler.span(train_dl.sampler, params.num_epochs)\n"
        "    valid_cuts = librispeech.dev_clean_cuts()",
    ),
]
_SMALL_EDITS = {
    "zipformer_mmi": [("from zipformer import", "from small_network import")],
    "zipformer": [
        ("from zipformer import", "from small_zipformer import"),
        ("from subsampling import", "from small_zipformer import"),
        ("module.batch_count = batch_count", "module.batch_count = WARMED_UP"),
    ],
}
"""These and `_FAST_START` are of train.py."""

# On the CPU: MKL's fast code on AMD processors too, and memory that is kept between updates.
_CPU_ENVIRONMENT = {
    "MKL_DEBUG_CPU_TYPE": "5",
    "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1),
    "MALLOC_MMAP_THRESHOLD_": str(2**30),
}


def find_icefall() -> Path:
    """The checkout that ICEFALL_ROOT names. It is put on the path of this and later processes."""
    root = Path(os.environ.get("ICEFALL_ROOT", "")).resolve()
    if not (root / _RECIPES).is_dir():
        raise InputError(f"ICEFALL_ROOT must name a checkout of icefall; {root} has no {_RECIPES}")
    sys.path.insert(0, str(root))
    require("icefall", "`make .venv-k2/ready` builds an environment with k2 and all that it needs.")
    return root


def copy_recipe(folder: Path, icefall: str, is_small: bool) -> None:
    """The recipe that `folder` is named after, patched, with the changes that have no flag."""
    for left in folder.glob("*.py"):  # By a run that was cut short.
        left.unlink()
    source, edits = Path(icefall, _RECIPES, folder.name), list(_EDITS)
    patch_recipe(source).write_copy(folder)
    if is_small:
        edits += [("train.py", *edit) for edit in (*_FAST_START, *_SMALL_EDITS[folder.name])]
        for name in ("fast_start.py", _SMALL_NETWORKS[folder.name]):
            write_bytes(folder / name, Path(__file__).with_name(name).read_bytes())
    for name, old, new in edits:
        text = (folder / name).read_text(encoding="utf-8")
        if text.count(old) != 1:
            raise InputError(f"{source / name}: expected {old.strip()!r} once")
        write_text(folder / name, text.replace(old, new))


def run(log: Path, program: Sequence[object], *flags: object) -> None:
    """Run a Python program. Its log begins with the command, which can be run by hand too."""
    command = [sys.executable, *map(str, program), *map(str, flags)]
    ours = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "PYTHONDONTWRITEBYTECODE": "1"}
    with open(log, "a", encoding="utf-8") as output:
        print("#", shlex.join(command), file=output, flush=True)
        environment = _CPU_ENVIRONMENT | os.environ | ours
        if subprocess.run(command, env=environment, stdout=output, stderr=output).returncode:
            raise ChildProcessError(f"{shlex.join(command[1:4])} failed; {log} says why")


def icefall_ts(folder: Path, *arguments: object) -> None:
    run(folder / "log.txt", ["-m", "icefall_ts"], *arguments)
