"""Runs one contender in a process of its own, which gives its memory and lets it run out of time or room."""

import multiprocessing
import resource
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from beliefstream.network.model import Network
from benchmarks.measure import memory_of, timed
from benchmarks.peers import PEERS, Answers, Case, agrum, agrum_network

OURS = "beliefstream"
SECONDS = 20
ADDRESS_SPACE = 10 * 2**30


class Run(NamedTuple):
    """`seconds` is for each case of each round. `memory` is the process's peak in MiB, libraries included."""

    seconds: list[float]
    memory: float
    answers: Answers


def run_isolated(contender: str, network: Network, rounds: list[list[Case]], targets: Sequence[str] = ()) -> Run | str:
    """The measurements, or why there are none."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_measure, args=(theirs, contender, network, rounds, targets))
    process.start()
    theirs.close()
    try:
        # Each round that ends in time earns the next.
        while ours.poll(SECONDS * (4 if contender == OURS or targets else 1)):  # ours may have kernels to compile
            if (outcome := ours.recv()) is not None:
                return outcome  # type: ignore[no-any-return]
        return f"over {SECONDS} s"
    except EOFError:
        return "crashed"
    finally:
        process.kill()
        process.join()


def _measure(
    pipe: Connection, contender: str, network: Network, rounds: list[list[Case]], targets: Sequence[str]
) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    pipe.send(None)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts here, after the network has arrived
    job: Callable[[list[Case]], object]
    try:
        if contender == OURS:
            from beliefstream import Learner

            learner = Learner(network)
            unobserved = targets or [name for name in network.index if name not in rounds[0][0]]
            posteriors = learner.query(rounds[0][0], unobserved).posteriors
            answers, job = {name: list(it.values()) for name, it in posteriors.items()}, learner.learn_many
        else:
            job = engine = (
                agrum(agrum_network(network), "LazyPropagation", targets) if targets else PEERS[contender](network)
            )
            answers = engine(rounds[0][:1])
        seconds = []
        for cases in rounds:
            pipe.send(None)
            seconds.append(timed(lambda: job(cases)) / len(cases))  # noqa: B023 (called at once)
        pipe.send(Run(seconds, memory_of("self", "VmHWM"), answers))
    except Exception as error:
        if contender == OURS:
            raise
        is_memory = isinstance(error, MemoryError) or "alloc" in str(error)
        pipe.send(f"over {ADDRESS_SPACE >> 30} GiB" if is_memory else f"failed: {str(error)[:60]}")
