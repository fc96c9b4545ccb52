"""Chooses the reader or writer of a network file."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress

from beliefstream.errors import BeliefstreamError, BeliefstreamWarning, NetworkError, quoted
from beliefstream.formats import native
from beliefstream.formats.bif import read_bif, write_bif
from beliefstream.formats.document import parse_json, parse_yaml
from beliefstream.formats.exporting import require_tables_of_gates
from beliefstream.formats.files import (
    FilePath,
    extension,
    is_unicode,
    read_undecided_text,
    replacing,
    require_unicode,
    stem,
)
from beliefstream.formats.hugin import read_hugin, write_hugin
from beliefstream.formats.importing import Imported
from beliefstream.formats.markup import parse_xml
from beliefstream.formats.netica import read_netica
from beliefstream.formats.pgmx import read_pgmx, write_pgmx
from beliefstream.formats.renaming import PLACEHOLDER_NAME, restored
from beliefstream.formats.xdsl import read_xdsl, write_xdsl
from beliefstream.formats.xmlbif import read_xmlbif
from beliefstream.network.assembly import assemble
from beliefstream.network.model import Network
from beliefstream.options import DEFAULT_ESS

MAX_FILE_SIZE = 256 * 2**20

_XML_READERS = {"smile": read_xdsl, "probmodelxml": read_pgmx, "bif": read_xmlbif}
_WRITERS = {".xdsl": write_xdsl, ".pgmx": write_pgmx, ".net": write_hugin, ".bif": write_bif, ".json": native.to_json}
_ONLY_READ = (".dne", ".dnet", ".neta", ".xml", ".xmlbif", ".bifxml")
_DECLARED_ENCODING = re.compile(r"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""", re.IGNORECASE)


def _read_xml(text: str) -> Imported:
    root = parse_xml(text)
    if root.tag not in _XML_READERS:
        raise NetworkError(f"this XML starts with {quoted(root.tag)}, so it is no .xdsl, .pgmx or XMLBIF network")
    return _XML_READERS[root.tag](root)


_READERS = {".bif": read_bif, ".net": read_hugin, ".hugin": read_hugin, ".oobn": read_hugin}
_READERS |= {".dne": read_netica, ".dnet": read_netica}
_READERS |= dict.fromkeys((".xdsl", ".pgmx", ".xml", ".xmlbif", ".bifxml"), _read_xml)
_TELLTALES = {
    ".bif": r"(?m)^[ \t]*probability\s*\(",
    ".net": r"(?m)^[ \t]*potential\s*\(",
    ".dne": r"(?m)^[ \t]*bnet\s+\w+\s*\{",
}


def read_network(path: FilePath, ess: float | None = None, floor: float | None = None) -> Network:
    if extension(path) == ".neta":
        raise NetworkError(f"{path}: Netica's binary files cannot be read. Save the network as .dne in Netica")
    text = read_undecided_text(path, MAX_FILE_SIZE).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    kind = _kind(path, text)
    try:
        if kind not in _READERS:
            document = (parse_json if kind == ".json" else parse_yaml)(require_unicode(text, path))
            return native.from_document(document, stem(path), ess, floor)
        found = _READERS[kind](text if is_unicode(text) else _from_code_page(text, path))
        name = stem(path) if PLACEHOLDER_NAME.fullmatch(found.name) else found.name
        network = assemble(name, list(found.drafts.values()), DEFAULT_ESS if ess is None else ess, floor=floor)
        return restored(network, found.notes)
    except NetworkError as error:
        raise NetworkError(f"{path}: {error}") from None


def _kind(path: FilePath, text: str) -> str:
    if re.match(r"\s*<[?!\w]", text):  # Weka names its XML files .bif
        return ".xml"
    if extension(path) in (*_READERS, ".json", ".yaml", ".yml"):
        return extension(path)
    return next((kind for kind, telltale in _TELLTALES.items() if re.search(telltale, text)), ".yaml")


def _from_code_page(text: str, path: FilePath) -> str:
    """Older tools write in the code page of their machine, and only XML says which that was."""
    data = text.encode(errors="surrogateescape")
    if declared := _DECLARED_ENCODING.match(text):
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
            f"{path}: {kind} files cannot be written. End the name in .yaml, .json, .xdsl, .pgmx, .net or .bif"
        )
    if like and kind in (".net", ".bif"):
        require_tables_of_gates(like, kind)
    return _WRITERS.get(kind, native.to_yaml)


def write_network(network: Network, path: FilePath) -> None:
    text = network_writer(path)(network)
    with replacing(path) as file:
        file.write(text)
