"""Builds networks and cases for tests. A document is the content of a native network file."""

import itertools
import json
from dataclasses import replace

import numpy as np

from beliefstream.io.networks.document import parse_json
from beliefstream.io.networks.formats import write_network
from beliefstream.io.networks.native import from_document


def build(nodes, **top):
    return from_document(parse_json(json.dumps({"name": "test", **top, "nodes": nodes})), "test", None)


def root(name, p, states=("no", "yes")):
    return {"name": name, "states": list(states), "rows": [{"p": p if isinstance(p, dict) else {states[-1]: p}}]}


def child(name, parent, if_no, if_yes):
    rows = [{"given": {parent: state}, "p": {"yes": p}} for state, p in (("no", if_no), ("yes", if_yes))]
    return {"name": name, "states": ["no", "yes"], "parents": [parent], "rows": rows}


def noisy_or(name, strengths, leak=None):
    rows = [{"given": {cause: "yes"}, "p": {"yes": p}} for cause, p in strengths.items()]
    rows += [] if leak is None else [{"p": {"yes": leak}}]
    return {"name": name, "states": ["no", "yes"], "parents": list(strengths), "gate": "max", "rows": rows}


def random_nodes(random, count=6, sigma=0.002, most_parents=3):
    """Tables and both gates, with loops, any reference state, and causes that have no neutral state."""
    nodes = []
    for index in range(count):
        states = [f"s{k}" for k in range(random.integers(2, 5))]
        chosen = random.permutation(index)[: random.integers(min(index, 1), min(index, most_parents) + 1)]
        parents = [nodes[position] for position in chosen]
        gate = [None, "max", "min"][random.integers(3)]
        if gate:
            givens = [{it["name"]: state} for it in parents for state in it["states"]] + [{}]
            givens = [given for given in givens if random.random() < 0.8]
        else:
            names = [it["name"] for it in parents]
            givens = [dict(zip(names, it, strict=True)) for it in itertools.product(*(it["states"] for it in parents))]
        rows = []
        for given in givens:
            means = 0.7 * random.dirichlet(np.ones(len(states))) + 0.3 / len(states)
            p = {
                state: {"mean": mean, "sigma": sigma} if sigma else mean
                for state, mean in zip(states, means.tolist(), strict=True)
            }
            del p[states[random.integers(len(states))]]
            rows.append({"given": given, "p": p})
        nodes.append(
            {
                "name": f"n{index}",
                "states": states,
                "parents": [it["name"] for it in parents],
                "gate": gate,
                "rows": rows,
            }
        )
    return [nodes[position] for position in random.permutation(count)]


def random_evidence(random, nodes):
    evidence = {}
    for node in nodes:
        states = node["states"]
        findings = [
            None,
            states[random.integers(len(states))],
            dict(zip(states, (3 * random.random(len(states))).tolist(), strict=True)),
            [states[position] for position in random.permutation(len(states))[:2]],
        ]
        if random.random() < 0.7:
            evidence[node["name"]] = findings[random.integers(4)]
    return evidence


def with_prior(network, means_of, ess):
    """The network with other means for each node, worth `ess` cases."""
    nodes = []
    for node in network.nodes:
        mean = means_of(node)
        rows, reference = np.arange(len(mean)), mean.argmax(axis=1)
        sigma = np.sqrt(mean * (1 - mean) / (ess + 1))
        sigma[rows, reference] = 0
        nodes.append(replace(node, mean=mean, sigma=sigma, reference=reference))
    return replace(network, nodes=tuple(nodes))


def bits(network):
    """Equal only for networks whose parameters are the same bit for bit."""
    return [(node.name, node.mean.tobytes(), node.sigma.tobytes(), node.reference.tolist()) for node in network.nodes]


def write_events(path, events):
    path.write_bytes(b"".join((it if isinstance(it, bytes) else json.dumps(it).encode()) + b"\n" for it in events))
    return path


def wear(**top):
    """P(bearing wear) starts at 0.3 and is worth 10 cases, so what is learned can be counted."""
    rows = [{"given": {"bearing wear": state}, "p": {"loud": p}} for state, p in (("absent", 0.1), ("present", 0.8))]
    noise = {"name": "noise", "states": ["quiet", "loud"], "parents": ["bearing wear"], "rows": rows}
    return build([root("bearing wear", 0.3, ("absent", "present")), noise], **top)


def saved_as(network, path):
    write_network(network, path)
    return path
