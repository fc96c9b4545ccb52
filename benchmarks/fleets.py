"""How accurate a fleet is beside one model for all and one for each, and a model in parts beside one pass."""

import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from beliefstream import Learner, Network, load, simulate
from beliefstream.cases.batch import CaseBatch
from beliefstream.common.options import Fleet
from beliefstream.io.logs.log_entry import LogOptions
from beliefstream.io.logs.logs import open_log
from beliefstream.learning.fleet.members import Standing
from beliefstream.model.learner import engine_of
from beliefstream.replay.parallel_replay import ParallelProcessor
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from benchmarks.accuracy.priors import wrong
from benchmarks.measure import print_table

EXAMPLES = Path(str(files("beliefstream") / "examples"))
MEMBERS, CASES_EACH, ODD = 200, 150, 5
# Members' rows scatter round the truth as this many cases would leave them.
_ALIKE = 60
# In an odd member, this share of the cases is given the rarest state of one root.
_RISES = (0.35, 0.5)

Events = Sequence[dict[str, Any]]


def simulated_fleet(seed: int, rise: float) -> tuple[Events, dict[str, str]]:
    """The events in random order, and the node in which each odd member was changed."""
    truth, chance, events = load(EXAMPLES / "pump-station.true.yaml"), np.random.default_rng(seed), list[Any]()
    roots = [node.name for node in truth.nodes if not node.parents]
    odd = {f"pump-{number:03}": str(chance.choice(roots)) for number in chance.choice(MEMBERS, ODD, replace=False)}
    for number in range(MEMBERS):
        name, nodes = f"pump-{number:03}", []
        for node in truth.nodes:
            mean = np.where(node.mean > 0, chance.gamma(_ALIKE * node.mean) + 1e-6, 0)
            mean /= mean.sum(axis=1, keepdims=True)
            if odd.get(name) == node.name:
                mean = (1 - rise) * mean + rise * np.eye(len(node.states))[node.mean.argmin(axis=1)]
            nodes.append(replace(node, mean=mean))
        cases = simulate(replace(truth, nodes=tuple(nodes)), CASES_EACH, missing=0.3, seed=seed * MEMBERS + number)
        events += [{"member": name, "evidence": case} for case in cases]
    random.Random(seed).shuffle(events)
    return events, odd


def _three_ways(prior: Network, events: Events, target: str | None) -> tuple[list[str], list[Standing]]:
    """The target's log loss, or else that of whole cases, each predicted before it is learned."""

    def learned(network: Network, some: Events) -> tuple[float, Processor]:
        processor = Processor(ModelSpec(network, targets=(target,) if target else (), results=False, scores_all=True))
        processor.process([Event(*it) for it in enumerate(some)])
        total = processor.scorer.figures(target)["log_loss"] * len(some) if target else processor.counts.total_log_loss
        return total / len(events), processor

    apart = defaultdict(list)
    for event in events:
        apart[event["member"]].append(event)
    loss, fleet = learned(replace(prior, fleet=Fleet()), events)
    losses = learned(prior, events)[0], sum(learned(prior, it)[0] for it in apart.values()), loss
    return [f"{it:.3f}" for it in losses], fleet.engine.members.standings() if fleet.engine.members else []


def _sharing(autopsies: Path) -> None:
    rows = []
    for name in ("child", "neonate") if autopsies.is_dir() else ():
        prior = load(autopsies / f"{name}.json.gz")
        with open_log(autopsies / f"{name}.csv.gz", prior.states, LogOptions(by="site")) as log:
            events = [event for _, event in log.entries() if isinstance(event, dict)]
        rows.append([f"autopsies, {name}", *_three_ways(prior, events, "cause")[0], ""])
    for rise, seed in product(_RISES, range(5)):
        simulated, odd = simulated_fleet(seed, rise)
        losses, standings = _three_ways(load(EXAMPLES / "pump-station.yaml"), simulated, None)
        named = sum(odd.get(it.name) == it.node for it in standings[:ODD])
        gap = f"{standings[ODD - 1].difference:.1f}σ, then {standings[ODD].difference:.1f}σ"
        rows.append([f"simulated, {rise:.0%} more, seed {seed}", *losses, f"{named} of {ODD} ({gap})"])
    print_table("Log loss of a fleet", ["Set", "One for all", "One for each", "Fleet", "Odd members named"], rows)


def trial(truth: Network, seed: int) -> tuple[Network, list[dict[str, str]], list[dict[str, str]]]:
    """A wrong prior, cases to learn and cases to test. Every second inner node is hidden."""
    parents = {parent for node in truth.nodes for parent in node.parents}
    hidden = [node.name for node in truth.nodes if node.parents and node.name in parents][::2]
    cases, tests = (
        [{key: it for key, it in case.items() if key not in hidden} for case in drawn]
        for drawn in (simulate(truth, 16_000, missing=0.3, seed=2 * seed + it) for it in range(2))
    )
    return wrong(truth, 10, np.random.default_rng(seed))[0].network, cases, tests


def _parts(folder: Path) -> None:
    rows = []
    for name in ("alarm", "child"):
        truth, gaps, once = load(folder / f"{name}.bif.gz"), [], []
        for seed in range(6):
            prior, cases, tests = trial(truth, seed)
            events = [Event(number, {"evidence": case}) for number, case in enumerate(cases)]
            one, team, apart = (
                Learner(prior),
                *(ParallelProcessor(ModelSpec(prior, results=False), 8) for _ in range(2)),
            )
            one.learn_many(cases)
            team.process(events)
            for number, part in enumerate([apart, *apart.helpers]):
                Processor.process(part, events[number::8])
            team.gather()
            apart.gather()
            base, shared, late = (loss_of(it, tests) for it in (one, team.learner, apart.learner))
            gaps.append(shared - base)
            once.append(late - base)
        rows.append([name.upper(), *(f"{min(it):+.4f} to {max(it):+.4f}" for it in (gaps, once))])
    print_table("Eight parts, in nats above one pass", ["Network", "Sharing as they go", "Pooled at the end"], rows)


def loss_of(learner: Learner, cases: Sequence[dict[str, str]]) -> float:
    engine = engine_of(learner)
    return -float(np.mean(engine.diagnose(engine.encode(CaseBatch.of(cases)), []).log_likelihoods))


def run(folder: Path) -> None:
    _sharing(folder.parent.parent / "autopsies")
    _parts(folder)
