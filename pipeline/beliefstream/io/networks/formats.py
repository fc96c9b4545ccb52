"""Reads and writes network files, choosing the format by a file's name or content.

A format is known here by its usual extension. Any that is not in the tables below is taken for the
native one.
"""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning, NetworkError, quoted
from beliefstream.common.files import (
    FilePath,
    extension,
    is_unicode,
    read_undecided_text,
    replacing,
    require_unicode,
    stem,
)
from beliefstream.common.options import DEFAULT_ESS
from beliefstream.io.networks.exporting import require_tables_of_gates
from beliefstream.io.networks.importing import Imported, warn_of_rounding
from beliefstream.io.networks.renaming import PLACEHOLDER_NAME, restored
from beliefstream.network.assembly import assemble
from beliefstream.network.model import Network

MAX_FILE_SIZE = 256 * 2**20


def _lazy(name: str) -> Callable[[Any], Any]:
    """Stand in for the function `module:function`, whose module is imported on first use."""
    return lambda argument: resolve_name(f"beliefstream.io.networks.{name}")(argument)


# By the tag of the root element.
_XML_READERS: dict[str, Callable[[Any], Imported]] = {
    "smile": _lazy("xdsl:read_xdsl"),
    "probmodelxml": _lazy("pgmx:read_pgmx"),
    "bif": _lazy("xmlbif:read_xmlbif"),
}
_WRITERS = {
    ".xdsl": _lazy("xdsl:write_xdsl"),
    ".pgmx": _lazy("pgmx:write_pgmx"),
    ".net": _lazy("hugin:write_hugin"),
    ".bif": _lazy("bif:write_bif"),
    ".dsc": _lazy("dsc:write_dsc"),
    ".uai": _lazy("uai:write_uai"),
    ".json": _lazy("native:to_json"),
}
_READ_ONLY = (".dne", ".dnet", ".neta", ".xml", ".xmlbif", ".bifxml")
_DECODED_BEYOND_ASCII = re.compile("[^\x00-\x7f\ud800-\udfff]")
_DECLARED_ENCODING = re.compile(r"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""", re.IGNORECASE)


def _read_xml(text: str) -> Imported:
    from beliefstream.io.networks.markup import parse_xml

    root = parse_xml(text)
    if root.tag not in _XML_READERS:
        raise NetworkError(
            f"this XML starts with {quoted(root.tag)}, so it is no .xdsl, .pgmx or XMLBIF network"
        )
    return _XML_READERS[root.tag](root)


_READERS: dict[str, Callable[[str], Imported]] = {
    ".bif": _lazy("bif:read_bif"),
    ".dsc": _lazy("dsc:read_dsc"),
    ".uai": _lazy("uai:read_uai"),
    ".net": _lazy("hugin:read_hugin"),
    ".hugin": _lazy("hugin:read_hugin"),
    ".oobn": _lazy("hugin:read_hugin"),
    ".dne": _lazy("netica:read_netica"),
    ".dnet": _lazy("netica:read_netica"),
    ".xdsl": _read_xml,
    ".pgmx": _read_xml,
    ".xml": _read_xml,
    ".xmlbif": _read_xml,
    ".bifxml": _read_xml,
}
# What gives a format away in a file whose extension says nothing. The first that matches counts.
_SIGNATURES = {
    ".dsc": r"(?m)^[ \t]*belief[ \t]+network[ \t]+\"",
    ".uai": r"\A(?:\s|#.*+)*+(?:BAYES|MARKOV)\s",
    ".bif": r"(?m)^[ \t]*probability\s*\(",
    ".net": r"(?m)^[ \t]*potential\s*\(",
    ".dne": r"(?m)^[ \t]*bnet\s+\w+\s*\{",
}


def read_network(path: FilePath, ess: float | None = None, floor: float | None = None) -> Network:
    """Read a network file of any format. `ess` and `floor` are as in `load`.

    A `NetworkError` from here starts with the path.
    """
    if extension(path) == ".neta":
        raise NetworkError(
            f"{path}: Netica's binary files cannot be read. Save the network as .dne in Netica"
        )
    text = read_undecided_text(path, MAX_FILE_SIZE)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a second byte order mark, and DOS's end of file
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    kind = _detect_format(path, text)
    is_native = kind not in _READERS
    try:
        if not is_unicode(text):
            # Native files are UTF-8. One that is so only in part is damaged, and no code page would
            # mend it.
            is_damaged = is_native and _DECODED_BEYOND_ASCII.search(text)
            text = require_unicode(text, path) if is_damaged else _from_code_page(text, path)
        if is_native:
            return _read_native(text, kind, stem(path), ess, floor)
        return _assemble_imported(_READERS[kind](text), stem(path), ess, floor)
    except NetworkError as error:
        raise NetworkError(f"{path}: {error}") from None


def _read_native(
    text: str, kind: str, default_name: str, ess: float | None, floor: float | None
) -> Network:
    # Imported here, since the other formats need neither PyYAML nor pydantic.
    from beliefstream.io.networks.document import parse_json, parse_yaml
    from beliefstream.io.networks.native import from_document

    document = parse_json(text) if kind == ".json" else parse_yaml(text)
    return from_document(document, default_name, ess, floor)


def _assemble_imported(
    found: Imported, default_name: str, ess: float | None, floor: float | None
) -> Network:
    warn_of_rounding(found)
    name = default_name if PLACEHOLDER_NAME.fullmatch(found.name) else found.name
    drafts = list(found.drafts.values())
    network = assemble(name, drafts, ess=DEFAULT_ESS if ess is None else ess, floor=floor)
    return restored(network, found.notes)


def _detect_format(path: FilePath, text: str) -> str:
    if re.match(r"\s*<[?!\w]", text):  # Weka names its XML files .bif
        return ".xml"
    if extension(path) in (".dsc", ".uai") and re.search("(?m)^nodes:", text):
        return ".yaml"  # what earlier releases wrote under these names
    if extension(path) in (*_READERS, ".json", ".yaml", ".yml"):
        return extension(path)
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, text):
            return kind
    return ".yaml"


def _from_code_page(text: str, path: FilePath) -> str:
    """Decode a file that is not UTF-8.

    Older tools write in the code page of their machine, and only XML says which that was.
    """
    data = text.encode(errors="surrogateescape")
    declared = _DECLARED_ENCODING.match(text)
    if declared:
        encodings = [declared[1]]
        if declared[1].lower() == "iso-8859-1":  # Windows programs say this and mean its superset
            encodings.insert(0, "cp1252")
        for encoding in encodings:
            with suppress(LookupError, ValueError):
                return require_unicode(data.decode(encoding), path)
    warnings.warn(
        f"{path}: it is not valid UTF-8, so it is read as Windows-1252. "
        "If names look wrong, save it as UTF-8",
        BeliefstreamWarning,
        stacklevel=2,
    )
    return data.decode("cp1252", "replace")


def network_writer(path: FilePath, like: Network | None = None) -> Callable[[Network], str]:
    """Choose the function that writes a network in the format of the path's extension.

    The default is YAML. With `like`, fail at once if that network's structure cannot be written, so
    that no long run is wasted.
    """
    kind = extension(path)
    if kind in _READ_ONLY or (kind in _READERS and kind not in _WRITERS):
        raise BeliefstreamError(
            f"{path}: {kind} files cannot be written. "
            "End the name in .yaml, .json, .xdsl, .pgmx, .net, .bif, .dsc or .uai"
        )
    if like and kind in (".net", ".bif", ".dsc", ".uai"):
        require_tables_of_gates(like, kind)
    return _WRITERS.get(kind, _lazy("native:to_yaml"))


def write_network(network: Network, path: FilePath) -> None:
    """Write a network in the format of the path's extension, replacing the file atomically."""
    text = network_writer(path)(network)
    with replacing(path) as file:
        file.write(text)
