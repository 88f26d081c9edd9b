"""Pictures of a tree: SVG for a browser, or DOT for Graphviz."""

import html
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, write_text
from icefall_ts.trees.tree import NO_LEAF, Tree

_ROW, _INDENT, _LETTER = 22, 26, 8  # Pixels.


class _Box(NamedTuple):
    parent: int  # An index among the boxes, or -1.
    depth: int
    answer: str
    text: str
    kind: str


def draw_tree(tree: Tree, path: PathLike, phones: Sequence[str] | None = None) -> None:
    """Draw the questions and leaves of some centre phones, or of all, as .svg or .dot."""
    render = {".svg": _svg, ".dot": _dot, ".gv": _dot}.get(Path(path).suffix.lower())
    if render is None:
        raise InputError(f"{path}: the name of a picture must end in .svg or .dot")
    write_text(path, render(list(_boxes(tree, phones or tree.phones[1:]))))


def _boxes(tree: Tree, phones: Sequence[str]) -> Iterator[_Box]:
    """Depth first, yes before no."""
    count = 0
    for phone in phones:
        if phone not in tree.phones[1:]:
            raise InputError(f"{phone!r} is not one of the tree's phones")
        for state, root in enumerate(tree.roots[tree.phones.index(phone)].tolist()):
            if root == NO_LEAF:
                continue
            yield _Box(-1, 0, "", f"{phone}, state {state}", "root")
            stack, count = [(root, count, 1, "")], count + 1
            while stack:
                link, parent, depth, answer = stack.pop()
                if link < 0:
                    yield _Box(parent, depth, answer, f"leaf {~link}", "leaf")
                else:
                    side, question, yes, no = tree.nodes[link].tolist()
                    members = (
                        p for p, inside in zip(tree.phones, tree.questions[question]) if inside
                    )
                    text = f"{('left', 'right')[side]} in {{{' '.join(members)}}}?"
                    yield _Box(parent, depth, answer, text, "question")
                    stack += [(no, count, depth + 1, "no"), (yes, count, depth + 1, "yes")]
                count += 1


def _dot(boxes: list[_Box]) -> str:
    shapes = {"root": "plaintext", "question": "box", "leaf": "ellipse"}
    lines = ["digraph tree {"]
    for index, box in enumerate(boxes):
        rows = textwrap.wrap(box.text, 40, break_long_words=False, break_on_hyphens=False)
        label = "\\n".join(row.replace("\\", "\\\\").replace('"', '\\"') for row in rows)
        lines.append(f'  n{index} [shape={shapes[box.kind]}, label="{label}"];')
        if box.parent >= 0:
            lines.append(f'  n{box.parent} -> n{index} [label="{box.answer}"];')
    return "\n".join([*lines, "}\n"])


def _svg(boxes: list[_Box]) -> str:
    """An outline, one box a row, which stays readable however many leaves there are."""
    parts, width = [], 0
    for index, box in enumerate(boxes):
        x, y = 10 + box.depth * _INDENT, (index + 1) * _ROW
        if box.parent >= 0:
            top = (box.parent + 1) * _ROW + 5
            parts.append(f'<path d="M{x - _INDENT + 6} {top}V{y - 4}H{x - 4}"/>')
        answer = f'<tspan class="answer">{box.answer}: </tspan>' if box.answer else ""
        text = html.escape("".join(c if c.isprintable() else "\ufffd" for c in box.text))
        parts.append(f'<text x="{x}" y="{y}" class="{box.kind}">{answer}{text}</text>')
        width = max(width, x + _LETTER * (len(box.text) + 6))
    style = (
        "text{font:13px monospace;fill:#222}path{fill:none;stroke:#999}"
        ".root{font-weight:bold}.leaf{fill:#0b6e4f}.answer{fill:#777}"
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" '
        f'height="{(len(boxes) + 1) * _ROW}">\n<style>{style}</style>\n'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )
