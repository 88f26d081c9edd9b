"""Which recipes of an icefall checkout `icefall-ts patch` takes, and why it leaves out the rest.

python benchmarks/patch_reach.py ICEFALL_ROOT
"""

import sys
from pathlib import Path

from icefall_ts import InputError
from icefall_ts.plugin import patch_recipe


def main(root: Path) -> None:
    scripts, taken, stores = sorted(root.glob("egs/*/ASR/*/train.py")), 0, 0
    for script in scripts:
        try:
            _, patched = patch_recipe(script.parent).scripts["train.py"]
        except InputError as error:
            print(str(error).removeprefix(f"{root}/"))
            continue
        taken += 1
        if b"MmiTraining" in patched or b"ts.tokenize_by" in patched:
            stores += 1
        else:
            print(f"{script.relative_to(root)}: takes live teachers, but cannot store targets")
    print(f"{taken} of {len(scripts)} recipes are patched; {stores} of them can store targets")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
