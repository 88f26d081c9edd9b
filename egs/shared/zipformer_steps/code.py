"""A patched copy of icefall's zipformer_mmi, and the running of its scripts."""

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

RECIPE = "egs/librispeech/ASR/zipformer_mmi"
SMALL_NETWORK = Path(__file__).with_name("small_network.py")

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
_SMALL_EDITS = [
    ("train.py", "from zipformer import Zipformer", "from small_network import Zipformer"),
    (
        "train.py",
        "from optim import Eden, ScaledAdam",
        "from small_network import LinearDecay as Eden, make_optimizer as ScaledAdam",
    ),
    (
        "train.py",
        "    valid_cuts = librispeech.dev_clean_cuts()",
        "    scheduler.span(train_dl.sampler, params.num_epochs)\n"
        "    valid_cuts = librispeech.dev_clean_cuts()",
    ),
]

# On the CPU: MKL's fast code on AMD processors too, and memory that is kept between updates.
_CPU_ENVIRONMENT = {
    "MKL_DEBUG_CPU_TYPE": "5",
    "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1),
    "MALLOC_MMAP_THRESHOLD_": str(2**30),
}


def find_icefall() -> Path:
    """The checkout that ICEFALL_ROOT names. It is put on the path of this and later processes."""
    root = Path(os.environ.get("ICEFALL_ROOT", "")).resolve()
    if not (root / RECIPE / "train.py").is_file():
        raise InputError(f"ICEFALL_ROOT must name a checkout of icefall; {root} has no {RECIPE}")
    sys.path.insert(0, str(root))
    require("icefall", "`make .venv-k2/ready` builds an environment with k2 and all that it needs.")
    return root


def copy_recipe(folder: Path, icefall: str, is_small: bool) -> None:
    """What `icefall-ts patch -o` writes, with the few changes that icefall has no flag for."""
    for left in folder.glob("*.py"):  # By a run that was cut short.
        left.unlink()
    patch_recipe(Path(icefall, RECIPE)).write_copy(folder)
    for name, old, new in [*_EDITS, *(_SMALL_EDITS if is_small else ())]:
        text = (folder / name).read_text(encoding="utf-8")
        if text.count(old) != 1:
            raise InputError(f"{Path(icefall, RECIPE, name)}: expected {old.strip()!r} once")
        write_text(folder / name, text.replace(old, new))
    if is_small:
        write_bytes(folder / SMALL_NETWORK.name, SMALL_NETWORK.read_bytes())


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
