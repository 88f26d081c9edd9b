"""The tutorial's commands, in icefall's own zipformer_mmi, shrunk."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from icefall_ts.formats import read_symbols
from tests.plugin.icefall_runs import IcefallRecipe, write_an4
from tests.test_docs import DOCS, blocks


def expanded_commands(settings):
    """Each call's arguments, as bash expands them with these values of the first block's names."""
    first, *steps = (code for language, code in blocks(DOCS / "tutorial.md") if language == "sh")
    assert set(re.findall(r"(\w+)=", first)) == settings.keys()
    values = "".join(f"{name}={shlex.quote(str(value))}\n" for name, value in settings.items())
    script = re.sub(r"(?m)^\s*(icefall-ts|\./student/)", r"echo \1", "".join(steps))
    printed = subprocess.check_output(["bash", "-euc", values + script], text=True)
    return [line.split() for line in printed.splitlines()]


def test_the_tutorial_ends_in_a_student_that_sherpa_runs(
    icefall_root, shared, tmp_path, monkeypatch
):
    pytest.importorskip("onnxruntime", reason="needs the extra `onnx`")
    pytest.importorskip("sherpa_onnx", reason="needs sherpa-onnx beside k2")
    (tmp_path / "an4").mkdir()
    data, source = write_an4(shared, tmp_path / "an4", 40, 5), "egs/librispeech/ASR/zipformer_mmi"
    cuts = data / "cuts.jsonl.gz"
    recipe = IcefallRecipe(
        icefall_root / source,
        tmp_path,
        cuts,
        data / "lang_phone",
        max_duration=30,
        average_period=1,
    )
    recipe.train("trained")
    recipe.code = tmp_path / "student"
    (tmp_path / "zipformer_mmi").symlink_to(recipe.source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))

    given = {"trained": recipe.checkpoint("trained"), "lang": recipe.lang}
    given |= {"lm": shared / "corpora/an4/etc/an4.lm", "train_cuts": cuts, "dev_cuts": cuts}
    for program, *arguments in expanded_commands(given | {"epochs": 2, "average": 1, "leaves": 80}):
        if program == "icefall-ts":
            subprocess.run([sys.executable, "-m", "icefall_ts", *arguments], check=True)
        else:
            recipe.run(program.removeprefix("./student/"), "unused", *arguments)

    shutil.copy(data / "0.wav", "speech.wav")
    (code,) = (code for language, code in blocks(DOCS / "tutorial.md") if language == "python")
    exec(code, names := {})
    assert names["stream"].result.tokens
    assert set(names["words"]) <= set(read_symbols(recipe.lang / "words.txt"))
