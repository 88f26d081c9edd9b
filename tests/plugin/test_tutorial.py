"""The tutorial's commands, in icefall's own recipes, shrunk."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from icefall_ts.formats import read_symbols
from tests.plugin.icefall_runs import IcefallRecipe, write_an4
from tests.test_docs import DOCS, read


def code_of(part, language):
    section = read(DOCS / "tutorial.md").partition(f"\n## {part}\n")[2].partition("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```", section, flags=re.DOTALL | re.MULTILINE)


def follow(part, recipe, settings):
    """Run each call, as bash expands it with these values of the first block's names."""
    first, *steps = code_of(part, "sh")
    assert set(re.findall(r"(\w+)=", first)) == settings.keys()
    values = "".join(f"{name}={shlex.quote(str(value))}\n" for name, value in settings.items())
    script = re.sub(r"(?m)^\s*(icefall-ts|\./student/)", r"echo \1", "".join(steps))
    printed = subprocess.check_output(["bash", "-euc", values + script], text=True)
    recipe.code = recipe.root / "student"
    for program, *arguments in map(str.split, printed.splitlines()):
        if program == "icefall-ts":
            subprocess.run([sys.executable, "-m", "icefall_ts", *arguments], check=True)
        else:
            recipe.run(program.removeprefix("./student/"), "unused", *arguments)


@pytest.fixture
def recipe_of(icefall_root, shared, tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime", reason="needs the extra `onnx`")
    pytest.importorskip("sherpa_onnx", reason="needs sherpa-onnx beside k2")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))

    def make(name, lang, *size):
        (tmp_path / "an4").mkdir()
        data = write_an4(shared, tmp_path / "an4", *size)
        shutil.copy(data / "0.wav", "speech.wav")
        (tmp_path / name).symlink_to(source := icefall_root / "egs/librispeech/ASR" / name)
        cuts = data / "cuts.jsonl.gz"
        return IcefallRecipe(source, tmp_path, cuts, data / lang, max_duration=30, average_period=1)

    return make


def test_a_transducers_student_runs_in_sherpa(recipe_of, caplog):
    part, name = "A CTC or transducer recipe", "pruned_transducer_stateless5"
    recipe = recipe_of(name, "lang_bpe")
    recipe.settings["num_encoder_layers"] = 2  # The least that its combiner of layers takes.
    given = {"recipe": name, "tokens": recipe.lang / "tokens.txt", "dev_cuts": recipe.cuts}
    follow(part, recipe, given | {"epochs": 2, "average": 1})
    assert caplog.text.count("gives its transducer loss no weight at first") == 1

    (code,) = code_of(part, "python")
    code = code.replace("30-avg-10", "2-avg-1").replace("data/lang_bpe_500", str(recipe.lang))
    exec(code, names := {})
    assert set(names["stream"].result.text) <= set(read(recipe.lang / "tokens.txt"))


def test_an_lf_mmi_student_runs_in_sherpa(recipe_of, shared):
    part = "An LF-MMI recipe, with trees"
    recipe = recipe_of("zipformer_mmi", "lang_phone", 40, 5)
    recipe.train("trained")
    given = {"trained": recipe.checkpoint("trained"), "lang": recipe.lang}
    given |= {"train_cuts": recipe.cuts, "dev_cuts": recipe.cuts}
    given |= {"lm": shared / "corpora/an4/etc/an4.lm", "epochs": 2, "average": 1, "leaves": 80}
    follow(part, recipe, given)

    (code,) = code_of(part, "python")
    exec(code, names := {})
    assert names["stream"].result.tokens
    assert set(names["words"]) <= set(read_symbols(recipe.lang / "words.txt"))
