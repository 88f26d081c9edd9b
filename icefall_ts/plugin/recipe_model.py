"""A trained model outside its recipe's scripts, built by the lines of the recipe's train.py."""

import ast
import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from icefall_ts.compile.lang import read_tokens
from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.files import PathLike
from icefall_ts.plugin.checkpoints import Build, Checkpoint
from icefall_ts.plugin.outputs import Outputs
from icefall_ts.plugin.patch.common import model_call
from icefall_ts.plugin.patch.mmi import trains_by_mmi
from icefall_ts.plugin.patch.recipe import TRAIN, read_source
from icefall_ts.plugin.patch.source import find, names


@dataclass(frozen=True)
class RecipeModel:
    """A checkpoint's model in eval mode, with what its training knew."""

    model: nn.Module
    outputs: Outputs
    params: Any
    lang_dir: Path

    @classmethod
    def load(
        cls,
        path: PathLike,
        recipe_dir: PathLike | None = None,
        lang_dir: PathLike | None = None,
        topology: str | None = None,
        tree: PathLike | None = None,
    ) -> "RecipeModel":
        """
        Args:
            recipe_dir: patched or not. By default the folder above the experiment's, as in icefall.
            lang_dir: by default the one that the checkpoint names.
            topology, tree: for a checkpoint that does not record them.
        """
        checkpoint = Checkpoint.read(path)
        lang_dir = lang_dir or checkpoint.params.get("lang_dir")
        if lang_dir is None or not Path(lang_dir).is_dir():
            named = f"{lang_dir} is no folder here" if lang_dir else "it names no lang directory"
            raise InputError(f"{path}: {named}; give --lang-dir")
        tokens = read_tokens(Path(lang_dir, "tokens.txt"))
        claimed = Outputs.from_flags(tokens, topology, tree) if topology or tree else None
        outputs = checkpoint.outputs(tokens, claimed)
        build, params = recipe_builder(recipe_dir or Path(path).absolute().parent.parent)
        model = checkpoint.rebuild(build, params, outputs.size)
        return cls(model, outputs, checkpoint.own_params(params, outputs.size), Path(lang_dir))


def recipe_builder(recipe_dir: PathLike) -> tuple[Build, Any]:
    """How the recipe builds its model, and its `params` by default. This imports its train.py."""
    script = _script(recipe_dir)
    source = read_source(script)
    call: ast.expr = model_call(source, source.function("run"))
    for function in find(call, ast.Lambda)[:1]:  # The patch has made one of it.
        call = function.body

    train = _imported(script)
    params = train.get_params()
    params.update(vars(train.get_parser().parse_known_args([])[0]))
    code = compile(ast.Expression(call), str(script), "eval")

    def build(params: Any) -> nn.Module:
        local = {"params": params, "num_classes": params.get("vocab_size")}
        if lacking := names(call) - local.keys() - vars(train).keys() - {"int", "len"}:
            raise source.refusal(f"the model needs `{min(lacking)}`, which `params` lacks", call)
        return eval(code, vars(train), local)

    return build, params


def is_lf_mmi(recipe_dir: PathLike) -> bool:
    return trains_by_mmi(read_source(_script(recipe_dir)))


def _script(recipe_dir: PathLike) -> Path:
    script = Path(recipe_dir, TRAIN)
    if not script.is_file():
        raise InputError(f"{recipe_dir}: holds no {TRAIN}; give the recipe by --recipe-dir")
    return script


def _imported(script: Path) -> Any:
    if Path(getattr(sys.modules.get("train"), "__file__", "")) == script.absolute():
        return sys.modules["train"]  # It sets torch's threads, which can be done only once.
    sys.path.insert(0, str(script.absolute().parent))
    spec: Any = importlib.util.spec_from_file_location("train", script.absolute())
    module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{script}: cannot be imported: {error}. Run this where that script runs, with "
            "icefall on PYTHONPATH"
        ) from error
    sys.modules["train"] = module
    return module
