"""The contenders. Each is built once, and then gives the posteriors of every unobserved node of each case."""

from collections.abc import Callable, Sequence
from typing import Any

from beliefstream.network.model import Network

Case = dict[str, str]
Answers = dict[str, list[float]]
# The posteriors of the last case. The others are computed and dropped.
Engine = Callable[[Sequence[Case]], Answers]


def agrum_network(network: Network) -> Any:
    import pyagrum

    model = pyagrum.BayesNet()
    for node in network.nodes:
        variable = pyagrum.LabelizedVariable(node.name, node.name, list(node.states))
        # The gates of these benchmarks are all binary.
        model.addNoisyORNet(variable, node.mean[-1, 1]) if node.gate else model.add(variable)
    for node in network.nodes:
        if node.gate:
            for cause, strength in zip(node.parents, node.mean[1:-1:2, 1].tolist(), strict=True):
                model.addWeightedArc(cause, node.name, strength)
            continue
        for parent in reversed(node.parents):  # pyAgrum's first parent varies fastest
            model.addArc(parent, node.name)
        model.cpt(node.name).fillWith(node.mean.ravel().tolist())
    return model


def agrum(model: Any, method: str, targets: Sequence[str] = ()) -> Engine:
    import pyagrum

    engine = getattr(pyagrum, method)(model)
    engine.setNumberOfThreads(1)
    names = targets or sorted(model.names())
    if targets:
        engine.setTargets(set(targets))

    def run(cases: Sequence[Case]) -> Answers:
        for case in cases:
            engine.setEvidence(case)
            engine.makeInference()
            posteriors = {name: engine.posterior(name) for name in names if name not in case}
        return {name: posterior.tolist() for name, posterior in posteriors.items()}

    return run


def bayesian_cpp(network: Network, junction_tree: bool) -> Engine:
    import bayesian

    variables = {it.name: bayesian.Variable(number, it.name, len(it.states)) for number, it in enumerate(network.nodes)}
    states = {node.name: {state: index for index, state in enumerate(node.states)} for node in network.nodes}
    factors = [
        bayesian.Potential([variables[name] for name in (*node.parents, node.name)], node.mean.ravel().tolist())
        for node in network.nodes
    ]
    engine = bayesian.JunctionTree(factors) if junction_tree else bayesian.Inference(factors)

    def run(cases: Sequence[Case]) -> Answers:
        for case in cases:
            evidence = {variables[name]: states[name][state] for name, state in case.items()}
            unobserved = {name: [variable] for name, variable in variables.items() if name not in case}
            if junction_tree:
                engine.set_evidence(evidence)
                posteriors = {name: engine.marginal(query) for name, query in unobserved.items()}
            else:
                posteriors = {name: engine.conditional_given(query, evidence) for name, query in unobserved.items()}
        return {name: posterior.probabilities() for name, posterior in posteriors.items()}

    return run


# Its posteriors differ from those of every other engine here, its own library's other one included.
# It still counts where it is the fastest, which only makes the targets harder.
KNOWN_TO_DIFFER = "bayesian-cpp tree"

PEERS: dict[str, Callable[[Network], Engine]] = {
    "pyAgrum Lazy": lambda network: agrum(agrum_network(network), "LazyPropagation"),
    "pyAgrum Shafer-Shenoy": lambda network: agrum(agrum_network(network), "ShaferShenoyInference"),
    "bayesian-cpp elimination": lambda network: bayesian_cpp(network, junction_tree=False),
    KNOWN_TO_DIFFER: lambda network: bayesian_cpp(network, junction_tree=True),
}


def check_agreement(ours: Answers, theirs: Answers, peer: str) -> float:
    """The largest difference of a posterior. bayesian-cpp works in single precision, so some is allowed."""
    worst = max(abs(a - b) for name, row in theirs.items() for a, b in zip(ours[name], row, strict=True))
    if not worst < 1e-3 and peer != KNOWN_TO_DIFFER:
        raise SystemExit(f"{peer} disagrees with beliefstream by {worst:.3g}")
    return worst
