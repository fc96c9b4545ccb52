"""What the services show to other programs. The embedded one runs on a thread, and the worker is never started."""

import ast
import json
import re
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter

import beliefstream
from beliefstream.cases.events import CaseEvent
from beliefstream.common.options import ServiceSettings, StreamRules
from beliefstream.monitoring.metrics import WorkerFigures, exposition
from beliefstream.monitoring.sources import SourceFigures
from beliefstream.service.embedded.service import EmbeddedService, exclusive_database
from beliefstream.service.http import api, server
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.topics import Topics
from beliefstream.service.kafka.worker import KafkaSettings, KafkaWorker
from beliefstream.stream.outcomes import DeadLetter, ExplainedResult, MappedDeadLetter
from beliefstream.stream.processor import ModelSpec
from tests.support.interface import CASE, IMPOSSIBLE_CASE, NETWORK, default_or_required, fields, surprising_cases
from tests.support.processes import eventually

_EVENTS = [
    {"evidence": CASE, "explain": "flu"},
    {"evidence": IMPOSSIBLE_CASE},
    {"evidence": {"flu": "present", "fever": "normal"}},  # a conflict
    {"evidence": {"cough": "present"}},
    {"evidence": {"flu": "mild"}},
    {"evidence": {"flu": {"present": -1}}},
    {"evidence": {}, "padding": " " * 2**19},
    {},
]
# The values of these labels are the user's own names.
_OPEN_LABELS = {"model", "node", "given", "state", "member", "target", "topic"}


def messages():
    event = TypeAdapter(CaseEvent).json_schema()
    return {
        "event": {
            name: _values(it) | default_or_required(it.get("default"), name in event["required"])
            for name, it in event["properties"].items()
        },
        "result": _properties(ExplainedResult),
        "dead letter": _properties(DeadLetter),
        "mapped dead letter": _properties(MappedDeadLetter),
        "codes in the source": _codes_in_the_source(),
    }


def _properties(model):
    return {name: _values(it) for name, it in TypeAdapter(model).json_schema()["properties"].items()}


def _values(schema):
    choices = schema.get("anyOf", [schema])
    listing = {"types": [it["type"] for it in choices if "type" in it]}
    return listing | ({"values": schema["enum"]} if "enum" in schema else {})


def _codes_in_the_source():
    """Some codes take a broker or a huge network to provoke, so they are read where the error is made."""
    texts = (path.read_text(encoding="utf-8") for path in Path(beliefstream.__file__).parent.rglob("*.py"))
    nodes = (node for text in texts if "CaseError(" in text for node in ast.walk(ast.parse(text)))
    calls = (it for it in nodes if isinstance(it, ast.Call) and ast.unparse(it.func) == "CaseError")
    codes = (code for it in calls for code in (*it.args[1:2], *(k.value for k in it.keywords if k.arg == "code")))
    return sorted({it.value for it in codes if isinstance(it, ast.Constant)})


class Running(NamedTuple):
    app: web.Application
    url: str

    def ask(self, request, *bodies):
        """The status and the text of the reply. Several bodies go as JSON Lines."""
        with closing(HTTPConnection(self.url.removeprefix("http://"), timeout=60)) as connection:
            connection.request(*request.format(name="clinic").split(), "\n".join(map(json.dumps, bodies)))
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

    def model(self):
        return json.loads(self.ask("GET /models")[1])[0]


@contextmanager
def running(folder, network=None):
    spec = ModelSpec(network or beliefstream.load(NETWORK), targets=("flu",), stream=StreamRules(max_conflict=0.5))
    settings = ServiceSettings(watch=("flu",), audit_interval=0, snapshot_interval=0.05)
    with exclusive_database(folder) as database:
        service = EmbeddedService([spec], settings, database)
        app = service.create_app()
        with server.in_background(service, app) as url:
            yield Running(app, url)


def embedded_service():
    with TemporaryDirectory() as folder, running(Path(folder)) as service:
        return {"routes": _routes(service.app), **_answers(service)}


def _answers(service):
    ask = service.ask
    replies = {"POST /models/{name}/cases": ask("POST /models/{name}/cases", *_EVENTS)}
    eventually(lambda: service.model()["position"] == len(_EVENTS))
    eventually(lambda: ask("GET /models/{name}/dead-letters")[1])
    for request in ("query?target=flu", "explain?target=flu"):
        replies[f"POST /models/{{name}}/{request}"] = ask(f"POST /models/{{name}}/{request}", {"evidence": CASE})
    for path in ("models/{name}/results?from=0", "models/{name}/dead-letters?from=0", "models", "healthz", "readyz"):
        replies[f"GET /{path}"] = ask(f"GET /{path}")
    replies["GET /models/unknown"] = ask("GET /models/unknown")
    return {
        "replies": _shapes(replies),
        "codes": sorted({it["code"] for it in _lines(ask("GET /models/{name}/dead-letters")[1])}),
        "metrics": _metrics(ask("GET /metrics")[1]),
    }


def fleet_service():
    """A fleet with learned trust, after enough labels for calibration and enough surprises for every metric."""
    document = beliefstream.load(NETWORK, ess=500).to_dict() | {"version": 2, "fleet": {}, "trust": "learned"}
    events = [{"member": f"site-{at % 2}", "evidence": case} for at, case in enumerate(surprising_cases())]
    question = {"evidence": CASE, "member": "site-0"}
    requests = {
        "POST /models/{name}/query": question,
        "POST /models/{name}/explain?target=flu": question,
        "POST /models/{name}/joint": question | {"nodes": ["flu"]},
        "POST /models/{name}/most-probable": question | {"k": 2},
        "POST /models/{name}/intervene": question | {"do": {"flu": "present"}},
        "GET /models/{name}/evaluation": None,
        "GET /models/{name}/members": None,
        "GET /models/{name}/results?from=800": None,
        "GET /models": None,
        "PUT /models/second": document | {"name": "second"},
        "DELETE /models/second": None,
    }
    network = beliefstream.Network.from_dict(document)
    with TemporaryDirectory() as folder, running(Path(folder), network) as service:
        service.ask("POST /models/{name}/cases", *events)
        eventually(lambda: service.model()["snapshot_position"] == len(events))
        metrics = _metrics(service.ask("GET /metrics")[1])
        replies = {request: service.ask(request, *filter(None, [body])) for request, body in requests.items()}
    return {"replies": _shapes(replies), "metrics": metrics}


def _shapes(replies):
    return {it: {"status": status, "fields": fields(*_lines(text))} for it, (status, text) in replies.items()}


def _lines(text):
    return [json.loads(line) for line in text.splitlines()]


def _metrics(text):
    listing = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples if family.name.startswith("beliefstream_") else ():
            labels = listing.setdefault(sample.name, {"type": family.type, "labels": {}})["labels"]
            for label, value in sample.labels.items():
                values = labels.setdefault(label, [])
                if label not in _OPEN_LABELS and value not in values:
                    values.append(value)
    return listing


def _routes(app):
    """A placeholder that allows only some words, like `{table:results|dead-letters}`, gives a route for each."""
    found = set()
    for route in app.router.routes():
        pattern = getattr(route.resource.get_info().get("pattern"), "pattern", "")
        words = {f"{{{name}}}": it.split("|") for name, it in re.findall(r"\(\?P<(\w+)>([\w|-]+)\)", pattern)}
        parts = (words.get(part, [part]) for part in route.resource.canonical.split("/"))
        found |= {f"{route.method} {'/'.join(path)}" for path in product(*parts)}
    return sorted(found)


class _EmptyEnvironment(dict):
    """Notes each variable that is asked for."""

    def get(self, name, default=None):
        return self.setdefault(name, default)


def kafka():
    with patch("os.environ", _EmptyEnvironment()) as variables:
        cluster = Cluster.parse("127.0.0.1:9092")
    topics = Topics("APP")
    worker = KafkaWorker([ModelSpec(beliefstream.load(NETWORK))], ServiceSettings(), KafkaSettings(cluster, topics))
    source = SourceFigures("visits", lag=0, counts={}, awaits_registry=False)
    return {
        "routes": _routes(api.create_app(worker)),
        "topics": list(topics.configs()),
        "progress group": topics.progress_group,
        "variables": list(variables),
        "metrics": _metrics(exposition([], {}, WorkerFigures(True, 0.0, 0, [source])).decode()),
    }
