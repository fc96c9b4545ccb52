"""Chooses the reader or writer of a network file."""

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
    """A function of a format's module, which is imported only if a file is in that format."""
    return lambda argument: resolve_name(f"beliefstream.io.networks.{name}")(argument)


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
_ONLY_READ = (".dne", ".dnet", ".neta", ".xml", ".xmlbif", ".bifxml")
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


_READERS: dict[str, Callable[[str], Imported]] = {".bif": _lazy("bif:read_bif")}
_READERS |= {".dsc": _lazy("dsc:read_dsc"), ".uai": _lazy("uai:read_uai")}
_READERS |= dict.fromkeys((".net", ".hugin", ".oobn"), _lazy("hugin:read_hugin"))
_READERS |= dict.fromkeys((".dne", ".dnet"), _lazy("netica:read_netica"))
_READERS |= dict.fromkeys((".xdsl", ".pgmx", ".xml", ".xmlbif", ".bifxml"), _read_xml)
_TELLTALES = {
    ".dsc": r"(?m)^[ \t]*belief[ \t]+network[ \t]+\"",
    ".uai": r"\A(?:\s|#.*+)*+(?:BAYES|MARKOV)\s",
    ".bif": r"(?m)^[ \t]*probability\s*\(",
    ".net": r"(?m)^[ \t]*potential\s*\(",
    ".dne": r"(?m)^[ \t]*bnet\s+\w+\s*\{",
}


def read_network(path: FilePath, ess: float | None = None, floor: float | None = None) -> Network:
    if extension(path) == ".neta":
        raise NetworkError(
            f"{path}: Netica's binary files cannot be read. Save the network as .dne in Netica"
        )
    text = read_undecided_text(path, MAX_FILE_SIZE).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    kind = _kind(path, text)
    try:
        if not is_unicode(text):
            # Our own files are UTF-8. One that is so in part is damaged, and no code page would mend it.
            is_damaged = kind not in _READERS and _DECODED_BEYOND_ASCII.search(text)
            text = require_unicode(text, path) if is_damaged else _from_code_page(text, path)
        if kind not in _READERS:
            from beliefstream.io.networks.document import parse_json, parse_yaml
            from beliefstream.io.networks.native import from_document

            return from_document(
                (parse_json if kind == ".json" else parse_yaml)(text), stem(path), ess, floor
            )
        found = _READERS[kind](text)
        warn_of_rounding(found)
        name = stem(path) if PLACEHOLDER_NAME.fullmatch(found.name) else found.name
        network = assemble(
            name, list(found.drafts.values()), DEFAULT_ESS if ess is None else ess, floor=floor
        )
        return restored(network, found.notes)
    except NetworkError as error:
        raise NetworkError(f"{path}: {error}") from None


def _kind(path: FilePath, text: str) -> str:
    if re.match(r"\s*<[?!\w]", text):  # Weka names its XML files .bif
        return ".xml"
    if extension(path) in (".dsc", ".uai") and re.search("(?m)^nodes:", text):
        return ".yaml"  # what earlier releases wrote under these names
    if extension(path) in (*_READERS, ".json", ".yaml", ".yml"):
        return extension(path)
    return next(
        (kind for kind, telltale in _TELLTALES.items() if re.search(telltale, text)), ".yaml"
    )


def _from_code_page(text: str, path: FilePath) -> str:
    """Older tools write in the code page of their machine, and only XML says which that was."""
    data = text.encode(errors="surrogateescape")
    declared = _DECLARED_ENCODING.match(text)
    if declared:
        # Windows programs say ISO-8859-1 and mean its superset.
        for encoding in ["cp1252"] * (declared[1].lower() == "iso-8859-1") + [declared[1]]:
            with suppress(LookupError, ValueError):
                return require_unicode(data.decode(encoding), path)
    warnings.warn(
        f"{path}: it is not valid UTF-8, so it is read as Windows-1252. If names look wrong, save it as UTF-8",
        BeliefstreamWarning,
        stacklevel=2,
    )
    return data.decode("cp1252", "replace")


def network_writer(path: FilePath, like: Network | None = None) -> Callable[[Network], str]:
    """The writer that the name asks for. With `like`, fail now if it could not write that structure."""
    kind = extension(path)
    if kind in _ONLY_READ or (kind in _READERS and kind not in _WRITERS):
        raise BeliefstreamError(
            f"{path}: {kind} files cannot be written. "
            "End the name in .yaml, .json, .xdsl, .pgmx, .net, .bif, .dsc or .uai"
        )
    if like and kind in (".net", ".bif", ".dsc", ".uai"):
        require_tables_of_gates(like, kind)
    return _WRITERS.get(kind, _lazy("native:to_yaml"))


def write_network(network: Network, path: FilePath) -> None:
    text = network_writer(path)(network)
    with replacing(path) as file:
        file.write(text)
