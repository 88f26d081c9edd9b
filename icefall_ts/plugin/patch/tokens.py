"""The patch of CTC and transducer recipes, whose students learn by token KL."""

import ast
import builtins

from icefall_ts.plugin import flags
from icefall_ts.plugin.patch import common
from icefall_ts.plugin.patch.source import Source, argument, called, calls, find, names


def patch_train(source: Source) -> None:
    compute_loss, run = source.function("compute_loss"), source.function("run")
    common.require_parameters(source, compute_loss, "model", "batch", "is_training")
    forward = find(compute_loss, ast.Call, lambda node: ast.unparse(node.func) == "model")
    takes_tokens = any(each.arg == "y" for call in forward for each in call.keywords)
    if not takes_tokens and not _ctc_losses(compute_loss):
        raise source.refusal(
            "its model takes no tokens as `y`, and compute_loss() calls no k2.ctc_loss, so it is "
            "neither a transducer nor a CTC model whose outputs can be reached",
            compute_loss,
        )
    call = source.one(forward, "call of the model", compute_loss)

    common.add_plugin(source, "TokenTraining", flags.TOKEN_TRAINING, run)
    model = common.wrap_model(source, run, resizes=False)
    if takes_tokens:
        _check_order_of_losses(source, call, compute_loss)
        source.wrap(call.func, "ts.forward(", ", batch, is_training)")
    else:
        source.wrap(call.func, "ts.scoring(", ", batch, is_training)")
        _wrap_ctc_loss(source, compute_loss)
    common.report_parts(source, compute_loss, model)

    loaders = calls(run, "train_dataloaders")
    if len(loaders) == 1:  # A second corpus repeats without end, so its targets cannot be stored.
        if tokenize := _tokenizer(source, compute_loss, run, loaders[0]):
            statement = source.enclosing(loaders[0], ast.stmt)
            source.insert_before(statement, f"ts.tokenize_by(lambda texts: {tokenize})")
        common.wrap_loader(source, run)


def _ctc_losses(function: ast.FunctionDef) -> list[ast.Call]:
    return find(function, ast.Call, lambda node: ast.unparse(node.func) == "k2.ctc_loss")


def _check_order_of_losses(source: Source, call: ast.Call, function: ast.FunctionDef) -> None:
    """`ts.forward` takes the second result for the pruned loss."""
    statement = source.parent(call)
    if not isinstance(statement, ast.Assign):
        raise source.refusal("expected the model's losses to be assigned to names", call)
    target = statement.targets[0]
    if isinstance(target, ast.Name):  # One loss, or several that are unpacked later.
        whole = target.id
        later = find(function, ast.Assign, lambda node: whole in names(node.value))
        target = next((x.targets[0] for x in later if isinstance(x.targets[0], ast.Tuple)), target)
    results = [ast.unparse(each) for each in getattr(target, "elts", ())]
    if results and ("pruned" not in "".join(results[1:2]) or "ctc" in results[0]):
        raise source.refusal(
            f"expected the model to return simple_loss and pruned_loss first, not {results}", call
        )


def _wrap_ctc_loss(source: Source, function: ast.FunctionDef) -> None:
    loss = source.one(_ctc_losses(function), "k2.ctc_loss", function)
    segments = common.supervision_segments(source, function)
    source.wrap(loss.func, "ts.ctc_loss(", f", {segments})")
    graph = ast.unparse(argument(loss, 0, "decoding_graph") or loss)
    for made in find(function, ast.Assign, lambda node: ast.unparse(node.targets[0]) == graph):
        tokens = argument(made.value, 0, "symbols") if isinstance(made.value, ast.Call) else None
        if isinstance(tokens, ast.Name) and "text" not in tokens.id and tokens.id != graph:
            source.wrap(tokens, "ts.tokens(", f", {segments})")


def _tokenizer(
    source: Source, compute_loss: ast.FunctionDef, run: ast.FunctionDef, loader: ast.Call
) -> str | None:
    """The recipe's expression from `texts` to tokens, if it has one that `run` can evaluate."""

    def makes_tokens(node: ast.Assign) -> bool:
        is_named = ast.unparse(node.targets[0]) in ("y", "token_ids")
        return is_named and bool(called(node.value)) and "texts" in names(node.value)

    found = {ast.unparse(node.value) for node in find(compute_loss, ast.Assign, makes_tokens)}
    if len(found) != 1:
        return None
    (expression,) = found
    set_before = find(run, ast.Name, lambda n: isinstance(n.ctx, ast.Store))
    known = {node.id for node in set_before if node.lineno < loader.lineno}
    for node in source.tree.body:
        known |= {
            getattr(node, "name", ""),
            *(a.asname or a.name for a in getattr(node, "names", ())),
        }
    return expression if names(ast.parse(expression)) <= {"texts", *known, *dir(builtins)} else None
