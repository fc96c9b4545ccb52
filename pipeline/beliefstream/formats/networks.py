"""Chooses the reader or writer of a network file."""

import re
from collections.abc import Callable
from pathlib import Path

from beliefstream.errors import BeliefstreamError, NetworkError
from beliefstream.formats import native
from beliefstream.formats.bif import read_bif
from beliefstream.formats.document import parse_json, parse_yaml
from beliefstream.formats.files import FilePath, extension, read_text, replacing
from beliefstream.network.model import Network
from beliefstream.options import DEFAULT_ESS

MAX_FILE_SIZE = 256 * 2**20

_OTHER_TOOLS = {".xdsl", ".pgmx", ".net", ".dne", ".xml", ".xmlbif"}


def read_network(path: FilePath, ess: float | None = None) -> Network:
    kind = extension(path)
    if kind in _OTHER_TOOLS:
        raise NetworkError(f"{path}: {kind} files cannot be read. Give a YAML, JSON or BIF file")
    text = read_text(path, MAX_FILE_SIZE)
    name = Path(re.sub(r"(?i)\.gz$", "", Path(path).name)).stem
    if kind not in (".bif", ".json", ".yaml", ".yml"):
        kind = ".bif" if re.search(r"(?m)^[ \t]*probability\s*\(", text) else ".yaml"
    try:
        if kind == ".bif":
            return read_bif(text, name, DEFAULT_ESS if ess is None else ess)
        return native.from_document((parse_json if kind == ".json" else parse_yaml)(text), name, ess)
    except NetworkError as error:
        raise NetworkError(f"{path}: {error}") from None


def network_writer(path: FilePath) -> Callable[[Network], str]:
    kind = extension(path)
    if kind in _OTHER_TOOLS or kind == ".bif":
        raise BeliefstreamError(f"{path}: {kind} files cannot be written. End the name in .yaml or .json")
    return native.to_json if kind == ".json" else native.to_yaml


def write_network(network: Network, path: FilePath) -> None:
    text = network_writer(path)(network)
    with replacing(path) as file:
        file.write(text)
