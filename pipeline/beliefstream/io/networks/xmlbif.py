"""XMLBIF 0.3, and the older dialect of JavaBayes, in whose tables the node varies slowest."""

import re

from beliefstream.io.networks import importing
from beliefstream.io.networks.importing import Imported, StatedRow
from beliefstream.io.networks.markup import Element
from beliefstream.network.assembly import NodeDraft

_ESCAPE = re.compile(r"""\\([\\'"%nrt])""")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}


def read_xmlbif(root: Element) -> Imported:
    net = root.one("network")
    kinds = {
        _name(it.one("name")): it.attributes.get("type", "nature").lower()
        for it in net.all("variable")
    }
    importing.refuse_unsupported(
        {name: kind for name, kind in kinds.items() if kind not in ("nature", "chance", "discrete")}
    )
    found = Imported(" ".join(name.text for name in net.all("name")))
    for variable in net.all("variable"):
        states = [_name(state) for state in variable.all("outcome") + variable.all("value")]
        found.add(NodeDraft(_name(variable.one("name")), states, line=variable.line))
    for block in net.all("definition") + net.all("probability"):
        draft, parents = importing.family(
            found, [*map(_name, [block.one("for"), *block.all("given")])], block.line
        )
        if block.all("table"):
            importing.fill_table(
                draft, parents, block.words("table"), child_slowest=block.tag == "probability"
            )
        rows = [
            StatedRow(it.line, [*map(_name, it.all("value"))], it.words("table"))
            for it in block.all("entry")
        ]
        importing.fill_rows(
            draft, parents, rows, next((it.words("table") for it in block.all("default")), None)
        )
    return found


def _name(element: Element) -> str:
    """Weka quotes a name as it would in an ARFF file, and some names twice."""
    text = element.text
    while len(text) > 2 and text[0] == text[-1] == "'":
        text = _ESCAPE.sub(lambda match: _CONTROLS.get(match[1], match[1]), text[1:-1])
    return text
