"""The places that icefall's scripts share: imports, flags, `params`, the model and the data."""

import ast
from collections.abc import Iterable

from icefall_ts.plugin.flags import Flag
from icefall_ts.plugin.patch.source import Source, argument, called, calls, find, names, parameters

PACKAGE = "icefall_ts.plugin"
_SIZES = ("num_classes", "vocab_size")


def is_patched(source: Source) -> bool:
    return bool(find(source.tree, ast.ImportFrom, lambda node: node.module == PACKAGE))


def add_plugin(source: Source, kind: str, flags: Iterable[Flag], main: ast.FunctionDef) -> None:
    """Make the object `ts`, give the parser its flags, and start it once `params` holds them."""
    _check_free(source, flags)
    body = source.tree.body
    first = next(i for i, node in enumerate(body) if isinstance(node, ast.FunctionDef))
    imports = [node for node in body[:first] if isinstance(node, ast.Import | ast.ImportFrom)]
    if not imports:
        raise source.refusal("found no imports before its first function")
    source.insert_after(imports[-1], f"from {PACKAGE} import {kind}", "", f"ts = {kind}()")

    get_parser = source.function("get_parser")
    result = source.one(find(get_parser, ast.Return), "`return parser`", get_parser)
    if not isinstance(result.value, ast.Name):
        raise source.refusal("get_parser() must end in `return parser`", result)
    source.insert_before(result, f"ts.add_arguments({result.value.id})")

    def takes_the_flags(call: ast.Call) -> bool:
        return ast.unparse(call.func) == "params.update" and bool(calls(call, "vars"))

    update = source.one(find(main, ast.Call, takes_the_flags), "params.update(vars(args))", main)
    source.insert_after(source.enclosing(update, ast.stmt), "ts.start(params)")


def model_call(source: Source, main: ast.FunctionDef) -> ast.Call:
    """The call in `model = ...` that builds the network from `params`."""

    def builds(node: ast.Assign) -> bool:
        read = names(node.value)
        is_model = [ast.unparse(target) for target in node.targets] == ["model"]
        return is_model and bool(called(node.value)) and "params" in read and "model" not in read

    statement = source.one(find(main, ast.Assign, builds), "`model = ...(params)`", main)
    assert isinstance(statement.value, ast.Call)
    return statement.value


def wrap_model(source: Source, main: ast.FunctionDef, resizes: bool) -> ast.Call:
    """Hand the building of the model to `ts`, as a function of `params`.

    Args:
        resizes: whether the number of outputs must follow `params`, as a tree's does.
    """
    call = model_call(source, main)
    source.wrap(call, "ts.model(lambda params: ", ")")
    for name in find(call, ast.Name, lambda node: resizes and node.id in _SIZES):
        source.replace(name, "params.vocab_size")
    return call


def wrap_loader(source: Source, main: ast.FunctionDef) -> None:
    call = source.one(calls(main, "train_dataloaders"), "call of train_dataloaders", main)
    source.wrap(call.func, "ts.loader(", ")")


def supervision_segments(source: Source, compute_loss: ast.FunctionDef) -> str:
    """What the recipe calls the segments of its DenseFsaVec."""
    dense = source.one(calls(compute_loss, "DenseFsaVec"), "k2.DenseFsaVec", compute_loss)
    segments = argument(dense, 1, "supervision_segments")
    if segments is None:
        raise source.refusal("this DenseFsaVec is given no supervision segments", dense)
    return source.text(segments)


def report_parts(source: Source, compute_loss: ast.FunctionDef, model: ast.Call) -> None:
    """Show the parts of the loss by the recipe's MetricsTracker, or else in lines of our own."""
    made = find(compute_loss, ast.Assign, lambda node: called(node.value) == "MetricsTracker")
    trackers = {ast.unparse(node.targets[0]) for node in made}
    returned = [
        name
        for statement in find(compute_loss, ast.Return)
        for name in find(statement, ast.Name, lambda node: node.id in trackers)
    ]
    for name in returned:
        source.wrap(name, "ts.report(", ")")
    if not returned:
        main = source.enclosing(model, ast.FunctionDef)
        writer = "tb_writer" if "tb_writer" in names(main, ast.Store) else "None"
        source.insert_after(source.enclosing(model, ast.stmt), f"ts.log_to({writer})")


def require_parameters(source: Source, function: ast.FunctionDef, *needed: str) -> None:
    for name in needed:
        if name not in parameters(function):
            raise source.refusal(f"{function.name}() has no argument `{name}`", function)


def _check_free(source: Source, flags: Iterable[Flag]) -> None:
    """Our names must not be the recipe's too."""
    for node in ast.walk(source.tree):
        if "ts" in (getattr(node, field, None) for field in ("id", "arg", "asname")):
            raise source.refusal("the name `ts` is taken; rename that variable", node)
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("icefall_ts"):
            raise source.refusal(
                "it already has lines for icefall_ts, which keep working; to use the patch in "
                "their place, take them out first",
                node,
            )
    ours = {flag.name for flag in flags}
    for call in calls(source.tree, "add_argument"):
        if taken := ours & {getattr(each, "value", None) for each in call.args}:
            raise source.refusal(f"it has a flag {min(taken)} of its own; rename that", call)
