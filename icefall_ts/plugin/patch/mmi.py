"""The patch of the LF-MMI recipes: zipformer_mmi, the two conformer_mmi, and their forks."""

import ast

from icefall_ts.plugin import flags
from icefall_ts.plugin.patch import common
from icefall_ts.plugin.patch.source import (
    Source,
    argument,
    called,
    calls,
    find,
    last_line,
    names,
)


def trains_by_mmi(train: Source) -> bool:
    """Patched or not."""
    return "LFMMILoss" in names(train.tree)


def patch_train(source: Source) -> None:
    run = source.function("run")
    common.add_plugin(source, "MmiTraining", flags.MMI_TRAINING, run)
    for check in find(run, ast.Assert, lambda node: "lang_bpe" in ast.unparse(node.test)):
        if source.parent(check) is run:
            source.remove(check)
    for call in calls(run, "BpeCtcTrainingGraphCompiler"):
        source.wrap(call.func, "ts.warm_up_compiler(", ")")
    compiler = source.one(calls(run, "MmiTrainingGraphCompiler"), "MmiTrainingGraphCompiler", run)
    source.wrap(compiler.func, "ts.graph_compiler(", ")")
    model = common.wrap_model(source, run, resizes=True)
    if compiler.lineno > model.lineno:
        raise source.refusal("build the graph compiler before the model", compiler)
    common.wrap_loader(source, run)

    made = source.one(calls(source.tree, "LFMMILoss"), "LFMMILoss")
    compute_loss = source.enclosing(made, ast.FunctionDef)
    common.require_parameters(source, compute_loss, "batch", "is_training")
    given = f", batch, {common.supervision_segments(source, compute_loss)}, is_training)"
    source.wrap(_call_of_loss(source, made, compute_loss).func, "ts.loss(", given)
    common.report_parts(source, compute_loss, model)


def patch_decode(source: Source) -> None:
    main = source.function("main")
    common.add_plugin(source, "Decoding", (*flags.DECODING, *flags.EXPORT), main)
    model = common.wrap_model(source, main, resizes=True)
    _wrap_saving(source, main)

    call = source.one(calls(main, "decode_dataset"), "call of decode_dataset", main)
    saving = source.one(calls(main, "save_results"), "call of save_results", main)
    test_set, loader = argument(saving, 1, "test_set_name"), argument(call, 0, "dl")
    if test_set is None or loader is None:
        raise source.refusal("expected decode_dataset(dl=) and save_results(test_set_name=)", call)
    ours = f"ts.decode({source.text(test_set)}, {source.text(loader)}, model)"
    source.wrap(call, f"{ours} if ts.searches else ")
    if own_graphs := _own_graphs(source, main, model, call):
        source.guard(own_graphs, "not ts.searches")


def patch_export(source: Source) -> None:
    main = source.function("main")
    common.add_plugin(source, "Export", flags.EXPORT, main)
    common.wrap_model(source, main, resizes=True)
    for lookup in find(main, ast.Subscript, lambda node: ast.unparse(node.value) == "token_table"):
        source.replace(lookup, f"ts.token_id(token_table, {source.text(lookup.slice)})")
    if not _wrap_saving(source, main):
        raise source.refusal("found no torch.save of the model's state_dict", main)


def _call_of_loss(source: Source, made: ast.Call, function: ast.FunctionDef) -> ast.Call:
    parent = source.parent(made)
    if isinstance(parent, ast.Call) and parent.func is made:
        return parent
    variable = ast.unparse(parent.targets[0]) if isinstance(parent, ast.Assign) else ""
    return source.one(calls(function, variable), "call of the LFMMILoss", function)


def _wrap_saving(source: Source, main: ast.FunctionDef) -> bool:
    def saves_the_model(call: ast.Call) -> bool:
        is_save = ast.unparse(call.func) == "torch.save" and len(call.args) == 2
        return is_save and "model.state_dict()" in ast.unparse(call.args[0])

    found = find(main, ast.Call, saves_the_model)
    for call in found:
        source.replace(call.func, "ts.save")
        source.wrap(call.args[0], "model, ")
    return bool(found)


def _own_graphs(
    source: Source, main: ast.FunctionDef, model: ast.Call, decode: ast.Call
) -> list[ast.stmt]:
    """The statements before the model that load what only the recipe's own search reads."""

    def loads(statement: ast.stmt) -> bool:
        # Another search's language model is loaded only if the method's name asks for it.
        if isinstance(statement, ast.If) and "method" in ast.unparse(statement.test):
            last = statement
            while len(last.orelse) == 1 and isinstance(last.orelse[0], ast.If):
                last = last.orelse[0]
            return any(find(each, ast.Call) for each in last.orelse)
        return bool(names(statement) & needed or names(statement, ast.Store) & needed)

    before = [statement for statement in main.body if last_line(statement) < model.lineno]
    builders = ("SentencePieceProcessor", "MmiTrainingGraphCompiler", "BpeCtcTrainingGraphCompiler")
    starts = [
        index
        for index, statement in enumerate(before)
        if any(called(node) in (*builders, "from_dict") for node in ast.walk(statement))
    ]
    if not starts:
        return []
    block = before[starts[0] :]
    needed = set().union(*(names(statement, ast.Store) for statement in block))
    while block and (not loads(block[-1]) or _is_constant(block[-1])):
        block.pop()

    made = set().union(*(names(statement, ast.Store) for statement in block))
    within = set(ast.walk(decode))
    for name in find(main, ast.Name, lambda node: node.id in made and node not in within):
        if name.lineno >= model.lineno and isinstance(name.ctx, ast.Load):
            raise source.refusal(
                f"`{name.id}` is set among the decoding graphs, but needed without them; set it "
                "before them",
                name,
            )
    return block


def _is_constant(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Assign) and isinstance(statement.value, ast.Constant)
