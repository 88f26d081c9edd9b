"""What `icefall-ts patch` writes, and what it refuses."""

import ast
import shutil
import subprocess

import pytest

from icefall_ts.cli.main import main
from icefall_ts.plugin import patch_recipe
from tests.plugin.conftest import TOY_RECIPE


@pytest.fixture
def recipe(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(TOY_RECIPE, tmp_path / "recipe", ignore=ignored)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_printed_diff_changes_nothing_and_applies(recipe, tmp_path, capsys):
    before = contents(recipe)
    assert main(["patch", str(recipe)]) == 0
    diff = capsys.readouterr().out
    assert contents(recipe) == before
    assert main(["patch", str(recipe), "-o", str(tmp_path / "copy")]) == 0
    subprocess.run(["git", "apply", "-"], input=diff.encode(), cwd=recipe, check=True)
    assert contents(recipe) == contents(tmp_path / "copy") != before


def test_patching_twice_changes_nothing(recipe, tmp_path, capsys):
    for _ in range(2):
        assert main(["patch", str(recipe), "-o", str(tmp_path / "copy")]) == 0
        assert main(["patch", str(recipe), "--in-place"]) == 0
        assert contents(recipe) == contents(tmp_path / "copy")
    assert "is patched already" in capsys.readouterr().err
    assert patch_recipe(recipe).diff() == ""


def test_nothing_is_written_through_a_link(recipe, tmp_path):
    (recipe / "train.py").chmod(0o755)
    before, fork = contents(recipe), tmp_path / "fork"
    fork.mkdir()
    for name in before:
        (fork / name).symlink_to(recipe / name)
    assert main(["patch", str(fork), "-o", str(tmp_path / "copy")]) == 0
    assert not any(path.is_symlink() for path in (tmp_path / "copy").iterdir())
    assert main(["patch", str(fork), "--in-place"]) == 0
    assert contents(recipe) == before and contents(fork) == contents(tmp_path / "copy")
    assert (fork / "stock.py").is_symlink() and (fork / "train.py").stat().st_mode & 0o111

    (tmp_path / "linked").symlink_to(recipe)
    assert main(["patch", str(tmp_path / "linked"), "--in-place"]) == 1
    assert contents(recipe) == before


def test_a_copy_leaves_out_experiments_and_overwrites_nothing(recipe, tmp_path, capsys):
    for name in ("exp/epoch-1.pt", "exp/notes.py", "local/tool.py"):
        (recipe / name).parent.mkdir(exist_ok=True)
        (recipe / name).touch()
    copy = tmp_path / "copy"
    assert main(["patch", str(recipe), "-o", str(copy)]) == 0
    assert (copy / "local/tool.py").exists() and not (copy / "exp").exists()
    assert "not copied, since they hold no code: exp" in capsys.readouterr().err
    edit(copy / "stock.py", "calls = 0", "calls = 1")
    before = contents(copy)
    assert main(["patch", str(recipe), "-o", str(copy)]) == 1
    assert "stock.py: exists, and differs" in capsys.readouterr().err and contents(copy) == before


@pytest.mark.parametrize(
    ("script", "old", "new", "reason"),
    [
        ("train.py", "def run(", "def work(", "train.py: found no function run"),
        ("train.py", "train_dl = data.train_dataloaders", "train_dl = data.x", "train_dataloaders"),
        ("train.py", "is_training", "learns", "train.py:32: compute_loss() has no argument"),
        ("train.py", '"--width"', '"--tree"', "train.py:21: it has a flag --tree"),
        ("train.py", "log_probs", "ts", "the name `ts` is taken"),
        ("train.py", "import torch\n", "from icefall_ts import Tree\n", "already has lines"),
        ("train.py", "    return log\n", "    return (\n", "is not valid Python"),
        ("decode.py", "    data, found", "    print(graph)\n    data, found", "`graph` is set"),
        ("decode.py", "    num_classes = 5", "    model = Network(params)", "on lines 33, 35"),
    ],
)
@pytest.mark.parametrize("in_place", [True, False])
def test_a_misfit_gets_its_reason_and_no_edit(recipe, script, old, new, reason, in_place, capsys):
    edit(recipe / script, old, new)
    before = contents(recipe.parent)
    where = ["--in-place"] if in_place else ["-o", str(recipe.with_name("copy"))]
    assert main(["patch", str(recipe), *where]) == 1
    assert reason in capsys.readouterr().err
    assert contents(recipe.parent) == before and not recipe.with_name("copy").exists()


LAYOUTS = {
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "tabs": lambda text: text.replace("    ", "\t"),
    "reformatted": lambda text: ast.unparse(ast.parse(text)),
    "wide characters": lambda text: text.replace("= Network(", "=(Network)(  # 模型 é\x0c\n"),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_the_layout_of_a_fork_does_not_matter(recipe, layout):
    expected = {
        name: ast.dump(ast.parse(new)) for name, (_, new) in patch_recipe(recipe).scripts.items()
    }
    for name in expected:
        (recipe / name).write_bytes(layout((recipe / name).read_text()).encode())
    for name, (old, new) in patch_recipe(recipe).scripts.items():
        assert ast.dump(ast.parse(new)) == expected[name]
        assert new.count(b"\r\n") == (new.count(b"\n") if b"\r\n" in old else 0)
