"""Parses and writes XML.

The parser keeps line numbers for messages. It expands no entity and fetches nothing, so a file from
anywhere is safe to read.
"""

import re
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from beliefstream.common.errors import NetworkError

MAX_DEPTH = 100
MAX_ELEMENTS = 2_000_000

# The text is decoded already, and JavaBayes writes this in capitals, which is not valid.
_DECLARATION = re.compile(r"(?:\s*<\?xml\b[^>]*>)+", re.IGNORECASE)
ILLEGAL_CHARACTERS = "\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff"


@dataclass(slots=True)
class Element:
    """An element that was read. Names of tags and attributes are lower case, with no namespace."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        """The text directly inside the element, without the spaces around it."""
        return "".join(self.pieces).strip()

    def all(self, *path: str) -> list["Element"]:
        """The descendants that a path of tags leads to: children, their children, and so on."""
        found = [self]
        for tag in path:
            found = [child for element in found for child in element.children if child.tag == tag]
        return found

    def one(self, tag: str) -> "Element":
        """The only child with this tag. None or several are an error."""
        found = self.all(tag)
        if len(found) != 1:
            raise NetworkError(
                f"line {self.line}: <{self.tag}> holds {len(found)} <{tag}> elements. Expected one"
            )
        return found[0]

    def words(self, tag: str) -> list[str]:
        """The text of the children with this tag, split at its spaces."""
        return [word for child in self.all(tag) for word in child.text.split()]

    def attribute(self, name: str) -> str:
        """The value of an attribute that must be there."""
        if name not in self.attributes:
            raise NetworkError(f"line {self.line}: <{self.tag}> has no `{name}`. Add it")
        return self.attributes[name]


class _Builder:
    """The parser's target, which builds `Element`s from its callbacks."""

    def __init__(self) -> None:
        self.parser = DefusedXMLParser(target=self, forbid_entities=True, forbid_external=True)
        self.expat = self.parser.parser
        self._open = [Element("", {}, 0)]
        self._count = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        line = self.expat.CurrentLineNumber
        self._count += 1
        if len(self._open) > MAX_DEPTH or self._count > MAX_ELEMENTS:
            raise NetworkError(
                f"line {line}: the XML is past the limit of {MAX_DEPTH} levels or "
                f"{MAX_ELEMENTS:,} elements. Check that it is a network"
            )
        local_attributes = {_local_name(name): value for name, value in attributes.items()}
        element = Element(_local_name(tag), local_attributes, line)
        self._open[-1].children.append(element)
        self._open.append(element)

    def data(self, text: str) -> None:
        self._open[-1].pieces.append(text)

    def comment(self, _: str) -> None:
        self.data(" ")  # a comment between two numbers separates them

    def end(self, _: str) -> None:
        self._open.pop()

    def close(self) -> Element:
        return self._open[0].children[0]


def _local_name(name: str) -> str:
    return name.rpartition("}")[2].lower()


def parse_xml(text: str) -> Element:
    """Parse XML and give its root element, or raise `NetworkError`."""
    declaration = _DECLARATION.match(text)
    if declaration:  # drop it, but keep the line numbers
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    builder = _Builder()
    try:
        builder.parser.feed(text)
        root: Element = builder.parser.close()
    except DefusedXmlException:
        raise NetworkError(
            f"line {builder.expat.CurrentLineNumber}: the XML declares an entity, and these are "
            "never expanded or fetched. Remove the declaration, and write its text out"
        ) from None
    except ParseError as error:
        raise NetworkError(
            f"line {error.position[0]}: not valid XML: {ErrorString(error.code)}. "
            "Correct the syntax there, or save the file again"
        ) from None
    return root


def add(
    parent: ElementTree.Element, tag: str, text: str | None = None, /, **attributes: str
) -> ElementTree.Element:
    """Append a new element to `parent`, and return it."""
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = text
    return element


def serialized(root: ElementTree.Element) -> str:
    """The text of an indented XML file. Characters that XML forbids become spaces."""
    ElementTree.indent(root)
    text = re.sub(f"[{ILLEGAL_CHARACTERS}]", " ", ElementTree.tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'
