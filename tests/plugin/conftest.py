import importlib.util
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from icefall_ts.cli.main import main
from icefall_ts.compile import prepare_phone_lang, token_sequences, write_token_lm
from icefall_ts.plugin import patch_recipe
from tests.toy import TOKENS

TOY_RECIPE = Path(__file__).parent / "toy_recipe"
SPOKEN = {"X": "A B", "Y": "B A", "Z": "A A"}
UNIGRAM = (
    "\\data\\\nngram 1=5\n\n\\1-grams:\n-99 <s>\n-0.6 </s>\n-0.5 X\n-0.7 Y\n-0.7 Z\n\n\\end\\\n"
)


def run_script(script, *flags, prepare=None):
    """Run a recipe's script in this process, and forget its modules, whose names others share."""
    folder = Path(script).parent
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "argv", [str(script), *map(str, flags)])
        patch.setattr(sys, "dont_write_bytecode", True)
        for setter in ("set_num_threads", "set_num_interop_threads"):
            patch.setattr(torch, setter, lambda _: None)
        spec = importlib.util.spec_from_file_location("script", script)
        module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
            if prepare:
                prepare(module)
            module.result = module.main()
        finally:
            forget_modules(folder)
    return module


def forget_modules(folder):
    for name, module in list(sys.modules.items()):
        if Path(str(getattr(module, "__dict__", {}).get("__file__"))).parent == Path(folder):
            del sys.modules[name]


def write_speech(folder, count=32):
    """Cuts whose features name their phone and its first frames, with silence between words."""
    from lhotse import CutSet, Features, MonoCut, SupervisionSegment

    random, cuts = np.random.default_rng(0), []
    for index in range(count):
        words = random.choice(list(SPOKEN), random.integers(2, 5)).tolist()
        phones = ["SIL", *" SIL ".join(SPOKEN[word] for word in words).split(), "SIL"]
        rows = np.eye(8)[[TOKENS.index(phone) for phone in phones]].repeat(12, axis=0)
        rows[:, 7] = np.arange(len(rows)) % 12 < 4
        rows += random.normal(0, 0.1, rows.shape)
        name, seconds = f"cut-{index}", len(rows) / 100
        np.save(folder / f"{name}.npy", rows.astype(np.float32))
        stored = ("numpy_files", str(folder), f"{name}.npy")
        features = Features("fbank", len(rows), 8, 0.01, 16000, 0, seconds, *stored, name, 0)
        said = [SupervisionSegment(name, name, 0, seconds, text=" ".join(words))]
        cuts.append(MonoCut(name, 0, seconds, 0, said, features))
    CutSet.from_cuts(cuts).to_file(folder / "cuts.jsonl.gz")
    return folder / "cuts.jsonl.gz"


class ToyRecipe:
    """A patched copy of the toy recipe, with its speech."""

    def __init__(self, root):
        self.root, self.lang, self.code = root, root / "lang", root / "recipe"
        (root / "lexicon.txt").write_text("".join(f"{w} {p}\n" for w, p in SPOKEN.items()))
        prepare_phone_lang(self.lang, root / "lexicon.txt")
        write_token_lm(self.lang, token_sequences(self.lang, ["X Y Z", "Z Y X"] * 9))
        patch_recipe(TOY_RECIPE).write_copy(self.code)
        self.cuts, self.lm = write_speech(root), root / "lm.arpa"
        self.lm.write_text(UNIGRAM)

    def run(self, script, exp_dir, *flags, code=None):
        data = ["--exp-dir", exp_dir, "--lang-dir", self.lang, "--cuts", self.cuts]
        return run_script((code or self.code) / script, *data, *flags)

    def train(self, exp_dir, *flags, code=None):
        return self.run("train.py", exp_dir, *flags, code=code).result

    def decode(self, exp_dir, *flags):
        return self.run("decode.py", exp_dir, *flags).result

    def command(self, *arguments):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "path", list(sys.path))
            try:
                return main(list(map(str, arguments)))
            finally:
                forget_modules(self.code)


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    return ToyRecipe(tmp_path_factory.mktemp("recipe"))


@pytest.fixture(scope="session")
def trained(toy):
    """The whole path by commands: a CTC model, a chain monophone, trees, and two teachers."""
    exp = toy.code
    toy.train(exp / "ctc", "--num-epochs=8", code=TOY_RECIPE)
    toy.train(
        exp / "mono", "--num-epochs=6", "--topology=chain", "--init-from", exp / "ctc/epoch-8.pt"
    )
    first, ali = exp / "mono/epoch-6.pt", toy.root / "ali"
    assert toy.command("align", first, toy.cuts, "-o", ali, "--shard-size=10") == 0
    grow = ["tree", "grow", ali / "stats.npz", "--num-leaves=10", "--min-count=2"]
    assert toy.command(*grow, "--forest=2", "-o", toy.root / "tree.npz") == 0
    trees, intersect = [toy.root / f"tree-{n}.npz" for n in (1, 2)], toy.root / "intersect.npz"
    assert toy.command("tree", "intersect", *trees, "-o", intersect) == 0
    toy.train(exp / "a", "--num-epochs=6", "--tree", trees[0], "--init-from", first)
    toy.train(exp / "b", "--num-epochs=6", "--tree", trees[1], "--width=32", "--seed=1")
    teachers = [exp / "a/epoch-6.pt", exp / "b/epoch-6.pt"]
    return SimpleNamespace(
        ctc=exp / "ctc/epoch-8.pt",
        first=first,
        ali=ali,
        trees=trees,
        intersect=intersect,
        teachers=teachers,
    )
