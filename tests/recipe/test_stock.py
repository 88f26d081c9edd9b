"""The criterion icefall-mmi: icefall's own compiler and loss, beside ours."""

import sys

import pytest

from icefall_ts.cli.main import main
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import load_settings
from tests.recipe.tiny import EGS

STOCK = EGS / "mini_librispeech/ASR/conf/stock.yaml"


def arguments(an4_folder, exp_dir, *flags):
    tiny = ["corpus.dev_speakers=1", "training.epochs=3", "training.batch_seconds=2", *flags]
    tiny += ["training.precision=float32", "model={width: 16, dilations: [1]}"]
    places = [f"--corpus-dir={an4_folder}", f"--exp-dir={exp_dir}", f"--config={STOCK}"]
    return ["run", "an4", *places, "--jobs=1", "--systems=ctc,stock", *(f"--set={f}" for f in tiny)]


def test_unpruned_it_trains_as_our_lf_mmi_does(icefall_root, an4_folder, tmp_path, capsys):
    exp_dir = tmp_path / "exp"
    command = arguments(an4_folder, exp_dir, "systems.stock.beam_size=1000")
    assert main(command) == 0
    assert "p vs stock  training CPU s  criterion CPU s" in capsys.readouterr().out
    ours, stock = (read_json(exp_dir / f"models/{n}/history.json") for n in ("ctc", "stock"))
    for key in ("updates", "loss", "dev_mmi"):
        expected = [epoch[key] for epoch in ours["epochs"]]
        assert [epoch[key] for epoch in stock["epochs"]] == pytest.approx(expected, rel=1e-3)
    assert all(0 < e["criterion_cpu_seconds"] < e["cpu_seconds"] for e in stock["epochs"])
    assert "p_value" in read_json(exp_dir / "results.json")["systems"]["ctc"]["against_stock"]

    assert not list(exp_dir.rglob("Linv.pt"))
    assert main(command) == 0
    assert "done in" not in capsys.readouterr().out


@pytest.mark.parametrize("absent", ["k2", "icefall.mmi"])
def test_without_k2_or_icefall_no_work_starts(absent, an4_folder, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "k2", pytest)  # Any module stands in for a k2 that imports.
    monkeypatch.setitem(sys.modules, absent, None)
    assert main(arguments(an4_folder, tmp_path / "exp")) != 0
    said = capsys.readouterr().err
    assert f"needs {absent}" in said and "ICEFALL_ROOT" in said and "systems.stock=null" in said
    assert not (tmp_path / "exp").exists()


@pytest.mark.parametrize("flag", ["tree=greedy", "topology=chain", "training.leaky_hmm=0.1"])
def test_what_icefall_cannot_do_is_refused(flag):
    with pytest.raises(InputError, match="icefall"):
        load_settings("an4", [STOCK], [f"systems.stock.{flag}"])
