"""Inference by writing out the whole joint distribution. It reads documents and shares no code with the product."""

import itertools

import numpy as np


class Enumeration:
    def __init__(self, nodes):
        self.nodes = {node["name"]: node for node in nodes}
        self.axis = {name: position for position, name in enumerate(self.nodes)}
        self.tables = {name: self._table(node) for name, node in self.nodes.items()}

    def joint(self, evidence, tables=None):
        """P(x, e), with an axis for each node."""
        operands = []
        for name, node in self.nodes.items():
            operands += [(tables or self.tables)[name], [self.axis[it] for it in (*node.get("parents", ()), name)]]
            operands += [self._likelihood(node, evidence.get(name)), [self.axis[name]]]
        return np.einsum(*operands, list(self.axis.values()))

    def probability(self, evidence):
        return self.joint(evidence).sum()

    def posterior(self, name, evidence):
        joint = self.joint(evidence)
        marginal = joint.sum(axis=tuple(axis for other, axis in self.axis.items() if other != name))
        return dict(zip(self.nodes[name]["states"], marginal / joint.sum(), strict=True))

    def probability_if(self, evidence, name, row, distribution):
        """P(e) with one row, given as its entry in the document, replaced."""
        table = self._table(self.nodes[name], row, distribution)
        return self.joint(evidence, self.tables | {name: table}).sum()

    def probability_by_state(self, evidence, name, row):
        """P(e) if the row were certain of each state in turn. P(e) is linear in a row, so these tell all."""
        return np.array(
            [self.probability_if(evidence, name, row, it) for it in np.eye(len(self.nodes[name]["states"]))]
        )

    @staticmethod
    def means(node, row):
        stated = {state: it["mean"] if isinstance(it, dict) else it for state, it in row["p"].items()}
        return np.array([stated.get(state, 1 - sum(stated.values())) for state in node["states"]])

    def _table(self, node, replaced=None, distribution=None):
        rows = [
            (row.get("given", {}), distribution if row is replaced else self.means(node, row)) for row in node["rows"]
        ]
        parents = node.get("parents", ())
        choices = [self.nodes[parent]["states"] for parent in parents]
        table = []
        for states in itertools.product(*choices):
            active = [p for given, p in rows if given.items() <= dict(zip(parents, states, strict=True)).items()]
            if not node.get("gate"):
                table += active
                continue
            # Eq. 36 and 38. MIN is MAX with the grades reversed.
            order = 1 if node["gate"] == "max" else -1
            at_most = np.prod([np.ones(len(node["states"])), *(np.cumsum(p[::order]) for p in active)], axis=0)
            table.append(np.diff(at_most, prepend=0)[::order])
        return np.reshape(table, [*map(len, choices), -1])

    @staticmethod
    def _likelihood(node, finding):
        if isinstance(finding, dict):
            return np.array([finding.get(state, 0.0) for state in node["states"]])
        allowed = node["states"] if finding is None else [finding] if isinstance(finding, str) else finding
        return np.array([float(state in allowed) for state in node["states"]])
