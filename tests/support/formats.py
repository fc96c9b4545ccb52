"""Reads networks and logs as the commands do, for the tests of file formats."""

import warnings

import orjson

from beliefstream import BeliefstreamWarning, CaseError, Learner
from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.decoding import decode_one
from beliefstream.cases.encoding import Encoder
from beliefstream.cases.payloads import Unreadable
from beliefstream.io.logs.in_memory import cases_to_diagnose, cases_to_learn
from beliefstream.io.logs.log_entry import LogOptions
from beliefstream.io.logs.logs import open_log
from beliefstream.io.networks.formats import read_network
from beliefstream.stream.events import payload_bytes
from tests.support import ROOT
from tests.support.networks import build, root

SAMPLES = ROOT / "tests" / "samples"
WARD = SAMPLES / "ward.yaml"


def one_node(states, **traits):
    return build([root("x", dict.fromkeys(states[1:], 0.1), states) | traits])


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def edited(tmp_path, sample, old, new):
    text = (SAMPLES / sample).read_text(encoding="utf-8")
    assert old in text
    return saved(tmp_path / sample, text.replace(old, new))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BeliefstreamWarning)
        return function(*arguments, **options)


def by_name(network):
    """Each mean, under a key that no order of nodes, parents or states changes."""
    return {
        (node.name, node.gate, frozenset(given.items()), state): mean
        for node in network.nodes
        for given, row in zip(network.conditions(node), node.mean.tolist(), strict=True)
        for state, mean in zip(node.states, row, strict=True)
    }


def posteriors(network, evidence):
    found = Learner(network).predict_one(evidence)
    return {(node, state): p for node, posterior in found.items() for state, p in posterior.items()}


def decoded(payload):
    """One event's fields. A bad one raises."""
    return decode_one(payload).event(0)


def understood(network, evidence):
    """What the kernels are told of a case: for each observed node, a state or its likelihoods."""
    cases, errors = Encoder(network).encode(CaseBatch.of([evidence]))
    if errors:
        raise errors[0]
    return {
        node.name: node.states[code] if code >= 0 else cases.likelihoods[-2 - code :][: len(node.states)].tolist()
        for node, code in zip(network.nodes, cases.findings[0].tolist(), strict=True)
        if code != -1
    }


def events_in(path, network=None, *, knowing_nodes=True):
    """What a log's reader hands on: each event's fields, or the reason that there is none."""
    with open_log(path, (network or read_network(WARD)).states if knowing_nodes else None) as log:
        payloads = [payload for _, payload in log.entries()]
    as_sent = (orjson.loads(payload_bytes(it)) if isinstance(it, dict) else it for it in payloads)
    return [str(it.error) if isinstance(it, Unreadable) else it for it in as_sent]


def cases_of_frame(frame, network, repeated=True):
    """As `cases_in`, with the error itself for a rejected row."""
    found = []
    for batch in (cases_to_learn if repeated else cases_to_diagnose)(frame, network.states, 100):
        for case, unreadable in zip(batch.findings, batch.error, strict=True):
            try:
                found.append(unreadable or understood(network, case))
            except CaseError as error:
                found.append(error)
    return found


def cases_in(path, network=None, *, knowing_nodes=True, **options):
    """Each case of a log as it is understood, or the place and reason of its rejection."""
    network, found = network or read_network(WARD), []
    with open_log(path, network.states if knowing_nodes else None, LogOptions(**options)) as log:
        for position, payload in log.entries():
            try:
                sent = payload if knowing_nodes else payload_bytes(payload)
                found.append(understood(network, decoded(sent).evidence))
            except CaseError as error:
                found.append(f"{log.place(position, error)}: {error}")
    return found
