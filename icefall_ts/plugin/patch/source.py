"""Edits a Python file at the nodes of its syntax tree, and leaves every other byte as it is."""

import ast
import io
import tokenize
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeVar

from icefall_ts.errors import InputError

Node = TypeVar("Node", bound=ast.AST)

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class Source:
    """A script, and the edits that wait to be made to it."""

    def __init__(self, name: str, data: bytes) -> None:
        self.name = name
        self._mark = _BYTE_ORDER_MARK if data.startswith(_BYTE_ORDER_MARK) else b""
        self._data = data.removeprefix(self._mark)
        try:
            self.tree = ast.parse(self._data.decode())
        except UnicodeDecodeError as error:
            raise InputError(f"{name}: is not UTF-8 text: {error}") from error
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{name}: is not valid Python: {error}") from error
        self._lines = self._data.splitlines(keepends=True)
        self._starts = [0, *accumulate(map(len, self._lines))]
        self._newline = "\r\n" if b"\r\n" in self._data else "\n"
        self._edits: list[tuple[int, int, str]] = []
        self._parents = {
            child: parent
            for parent in ast.walk(self.tree)
            for child in ast.iter_child_nodes(parent)
        }

    # Finding.

    def refusal(self, reason: str, node: Any = None) -> InputError:
        line = f":{node.lineno}" if hasattr(node, "lineno") else ""
        return InputError(f"{self.name}{line}: {reason}")

    def one(self, nodes: Iterable[Node], what: str, within: Any = None) -> Node:
        """The only one of `nodes`; none or several are a reason to refuse."""
        found: list[Any] = list(nodes)
        if len(found) == 1:
            return found[0]
        place = f" in {within.name}()" if within is not None else ""
        if not found:
            raise self.refusal(f"found no {what}{place}", within)
        lines = ", ".join(str(node.lineno) for node in found)
        raise self.refusal(f"expected one {what}{place}, but found it on lines {lines}")

    def function(self, name: str) -> ast.FunctionDef:
        named = (n for n in self.tree.body if isinstance(n, ast.FunctionDef) and n.name == name)
        return self.one(named, f"function {name}")

    def parent(self, node: ast.AST) -> Any:
        return self._parents[node]

    def enclosing(self, node: ast.AST, kind: type[Node]) -> Node:
        """`node`, or the nearest one around it, of this kind."""
        while not isinstance(node, kind):
            if node not in self._parents:
                raise self.refusal(f"expected this inside a {kind.__name__}", node)
            node = self._parents[node]
        return node

    def text(self, node: ast.AST) -> str:
        return self._data[self._start(node) : self._end(node)].decode()

    # Editing.

    def replace(self, node: ast.AST, text: str) -> None:
        self._edits.append((self._start(node), self._end(node), text))

    def wrap(self, node: ast.AST, before: str, after: str = "") -> None:
        self._edits.append((self._start(node), self._start(node), before))
        self._edits.append((self._end(node), self._end(node), after))

    def insert_before(self, statement: ast.stmt, *lines: str) -> None:
        first = min(node.lineno for node in [statement, *getattr(statement, "decorator_list", [])])
        self._insert(first - 1, self._indentation(statement), lines)

    def insert_after(self, statement: ast.stmt, *lines: str) -> None:
        self._insert(last_line(statement), self._indentation(statement), lines)

    def remove(self, statement: ast.stmt) -> None:
        self._indentation(statement)
        start, end = self._starts[statement.lineno - 1], self._starts[last_line(statement)]
        self._edits.append((start, end, ""))

    def guard(self, statements: Sequence[ast.stmt], condition: str) -> None:
        """Put neighbouring statements under an `if`."""
        self.insert_before(statements[0], f"if {condition}:")
        step = "\t" if "\t" in self._indentation(statements[0]) else "    "
        in_strings = set(self._lines_within_strings())
        for number in range(statements[0].lineno, last_line(statements[-1]) + 1):
            if self._lines[number - 1].strip() and number not in in_strings:
                self._edits.append((self._starts[number - 1], self._starts[number - 1], step))

    def edited(self) -> bytes:
        """The script with all edits made. Those at one place keep the order of their making."""
        pieces, position = [self._mark], 0
        for start, end, text in sorted(self._edits, key=lambda edit: edit[0]):
            if start < position:
                raise self.refusal("two of the places to patch overlap")
            pieces += [self._data[position:start], text.replace("\n", self._newline).encode()]
            position = end
        data = b"".join([*pieces, self._data[position:]])
        try:
            ast.parse(data)
        except SyntaxError as error:
            raise self.refusal(f"the patch would leave line {error.lineno} invalid") from error
        return data

    def _insert(self, after_line: int, indentation: str, lines: Sequence[str]) -> None:
        text = "".join(f"{indentation}{line}\n" if line else "\n" for line in lines)
        is_open = after_line > 0 and not self._lines[after_line - 1].endswith((b"\n", b"\r"))
        place = self._starts[after_line]
        self._edits.append((place, place, "\n" + text if is_open else text))

    def _indentation(self, statement: ast.stmt) -> str:
        before = self._lines[statement.lineno - 1][: statement.col_offset]
        after = self._lines[last_line(statement) - 1][statement.end_col_offset :].strip()
        if before.strip() or (after and not after.startswith(b"#")):
            raise self.refusal("give this statement a line of its own", statement)
        return before.decode()

    def _lines_within_strings(self) -> Iterator[int]:
        for token in tokenize.tokenize(io.BytesIO(self._data).readline):
            if tokenize.tok_name[token.type] in ("STRING", "FSTRING_MIDDLE"):
                yield from range(token.start[0] + 1, token.end[0] + 1)

    def _start(self, node: Any) -> int:
        return self._starts[node.lineno - 1] + node.col_offset

    def _end(self, node: Any) -> int:
        return self._starts[node.end_lineno - 1] + node.end_col_offset


def last_line(node: Any) -> int:
    return node.end_lineno


def find(root: ast.AST, kind: type[Node], test: Callable[[Node], Any] = bool) -> list[Node]:
    """The nodes of a kind under `root` that pass the test, in the order of the file."""
    found: list[Any] = [node for node in ast.walk(root) if isinstance(node, kind) and test(node)]
    return sorted(found, key=lambda node: (node.lineno, node.col_offset))


def called(node: ast.AST) -> str:
    """The last name of what a call calls, such as "DenseFsaVec"; empty for any other node."""
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", "")


def calls(root: ast.AST, *names: str) -> list[ast.Call]:
    return find(root, ast.Call, lambda node: called(node) in names)


def assignments(root: ast.AST, name: str) -> list[ast.Assign]:
    """The statements `name = ...`."""
    return find(root, ast.Assign, lambda node: [ast.unparse(t) for t in node.targets] == [name])


def argument(call: ast.Call, position: int, keyword: str) -> ast.expr | None:
    given = [each.value for each in call.keywords if each.arg == keyword]
    return next(iter(given or call.args[position : position + 1]), None)


def names(root: ast.AST, context: type = ast.Load) -> set[str]:
    """The variables that are read under `root`; with `ast.Store`, those that are set."""
    return {n.id for n in ast.walk(root) if isinstance(n, ast.Name) and isinstance(n.ctx, context)}


def parameters(function: ast.FunctionDef) -> list[str]:
    return [each.arg for each in (*function.args.args, *function.args.kwonlyargs)]
