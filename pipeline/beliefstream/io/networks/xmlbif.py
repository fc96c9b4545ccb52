"""XMLBIF 0.3, and the older dialect of JavaBayes, in whose tables the node varies slowest."""

import re

from beliefstream.io.networks import importing
from beliefstream.io.networks.importing import Imported, StatedRow
from beliefstream.io.networks.markup import Element
from beliefstream.network.assembly import NodeDraft

_ESCAPE = re.compile(r"""\\([\\'"%nrt])""")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}


def read_xmlbif(root: Element) -> Imported:
    """Read an XMLBIF file, from its root element, into drafts of its nodes."""
    net = root.one("network")
    variables = net.all("variable")
    kinds = {
        _name(variable.one("name")): variable.attributes.get("type", "nature").lower()
        for variable in variables
    }
    importing.refuse_unsupported(
        {name: kind for name, kind in kinds.items() if kind not in ("nature", "chance", "discrete")}
    )

    found = Imported(" ".join(name.text for name in net.all("name")))
    # XMLBIF says <outcome> and <definition>, where JavaBayes says <value> and <probability>.
    for variable in variables:
        states = [_name(state) for state in variable.all("outcome") + variable.all("value")]
        found.add(NodeDraft(_name(variable.one("name")), states, line=variable.line))
    for block in net.all("definition") + net.all("probability"):
        names = [_name(element) for element in (block.one("for"), *block.all("given"))]
        draft, parents = importing.family(found, names, block.line)
        if block.all("table"):
            by_javabayes = block.tag == "probability"
            importing.fill_table(draft, parents, block.words("table"), child_slowest=by_javabayes)
        rows = []
        for entry in block.all("entry"):
            given = [_name(value) for value in entry.all("value")]
            rows.append(StatedRow(entry.line, given, entry.words("table")))
        defaults = block.all("default")
        default = defaults[0].words("table") if defaults else None
        importing.fill_rows(draft, parents, rows, default)
    return found


def _name(element: Element) -> str:
    """An element's text as a name. Weka quotes a name as in an ARFF file, and some names twice."""
    text = element.text
    while len(text) > 2 and text[0] == text[-1] == "'":
        text = _ESCAPE.sub(lambda match: _CONTROLS.get(match[1], match[1]), text[1:-1])
    return text
