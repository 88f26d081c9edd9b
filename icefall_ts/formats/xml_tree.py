"""XML as a tree that remembers line numbers. Entities are refused, and nothing is fetched."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, normalise

_MAX_DEPTH = 100


@dataclass(eq=False)
class Element:
    """An element. `text` is what lies directly within it, with a space for each child."""

    tag: str
    attributes: dict[str, str]
    line: int
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def descendants(self, tag: str) -> Iterator["Element"]:
        """The elements with this tag, this one included, in the order of the file."""
        waiting = [self]
        while waiting:
            element = waiting.pop()
            waiting += reversed(element.children)
            if element.tag == tag:
                yield element


def parse_xml(data: bytes, path: PathLike) -> Element:
    """The root element. Only character references and XML's five own entities are read."""
    parser, top = expat.ParserCreate(), Element("", {}, 0)
    unclosed: list[tuple[Element, list[str]]] = [(top, [])]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(unclosed) > _MAX_DEPTH:
            raise InputError(f"{path}:{parser.CurrentLineNumber}: nests over {_MAX_DEPTH} deep")
        values = {name: normalise(value) for name, value in attributes.items()}
        element, (parent, text) = Element(tag, values, parser.CurrentLineNumber), unclosed[-1]
        parent.children.append(element)
        text.append(" ")
        unclosed.append((element, []))

    def end(tag: str) -> None:
        element, text = unclosed.pop()
        element.text = normalise("".join(text))

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: unclosed[-1][1].append(text)
    _parse(parser, data, path)
    return top.children[0]


def check_xml(data: bytes, path: PathLike) -> None:
    """Refuse what `parse_xml` would, before another library's parser sees it."""
    _parse(expat.ParserCreate(), data, path)


def _parse(parser: expat.XMLParserType, data: bytes, path: PathLike) -> None:
    def refuse(name: str, *_: object) -> None:
        raise InputError(
            f"{path}:{parser.CurrentLineNumber}: has the XML entity {name[:40]!r}; entities are "
            "never expanded, so write its text in place"
        )

    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        parser.Parse(data, True)
    except InputError:
        raise
    except expat.ExpatError as error:
        raise InputError(
            f"{path}:{error.lineno}: not valid XML: {expat.ErrorString(error.code)}; it may be cut "
            "short, or not in the encoding that it declares"
        ) from error
    except (LookupError, ValueError) as error:
        raise InputError(f"{path}:1: declares an encoding that cannot be read: {error}") from error
