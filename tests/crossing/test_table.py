"""One set of checks, crossed with every feature, operation and shell.

A row is a shell with some features. It goes through each of that shell's operations, in a seeded order, and the
checks of `Shell.check` follow each. CI runs rows that between them have every pair of settings, and `make soak` runs
each feature and each pair of features alone, and all at once.
"""

import random
from itertools import combinations, product

import pytest

from tests.crossing.features import FEATURES, refusal
from tests.crossing.shells import SHELLS
from tests.support.processes import run

SUBSETS = [chosen for size in range(len(FEATURES) + 1) for chosen in combinations(FEATURES, size)]
ROWS = list(product(SHELLS, SUBSETS))
POSSIBLE = [row for row in ROWS if not refusal(*row)]


def pairs_in(row):
    """Each feature is a setting whether it is on or off, and so is the shell."""
    shell, features = row
    return set(combinations([shell, *((name, name in features) for name in FEATURES)], 2))


def covering(rows, seed):
    """A few of the rows that have every pair that any has. The one that adds most is taken each time."""
    rows = random.Random(seed).sample(rows, len(rows))
    wanted, chosen = set().union(*map(pairs_in, rows)), []
    while wanted:
        chosen.append(max(rows, key=lambda row: len(pairs_in(row) & wanted)))
        wanted -= pairs_in(chosen[-1])
    return chosen


SAMPLE = covering(POSSIBLE, seed=0)
FULLEST = [max((row for row in POSSIBLE if row[0] == shell), key=lambda row: len(row[1])) for shell in SHELLS]
WHOLE = [row for row in POSSIBLE if (len(row[1]) <= 2 or row in FULLEST) and row not in SAMPLE]
REFUSED = [row for row in ROWS if refusal(*row) and len(row[1]) <= 2]


def cells(rows, *marks):
    for shell, features in rows:
        needs = [pytest.mark.kafka] if shell == "kafka" else []
        yield pytest.param(shell, features, id="-".join([shell, *features]), marks=[*needs, *marks])


@pytest.mark.parametrize(("shell", "features"), [*cells(SAMPLE), *cells(WHOLE, pytest.mark.long)])
def test_every_case_counts_once_through_every_operation(shell, features, tmp_path, request):
    seed = ROWS.index((shell, features))
    running = SHELLS[shell](features, seed, tmp_path, request)
    running.start()
    for operation in random.Random(seed).sample(running.OPERATIONS, len(running.OPERATIONS)):
        print("operation:", operation)
        getattr(running, operation)()


@pytest.mark.parametrize(("shell", "features"), list(cells(REFUSED)))
def test_what_does_not_go_together_is_refused_with_a_message(shell, features, tmp_path, request):
    refused = SHELLS[shell](features, 0, tmp_path, request)
    port = [] if shell == "replay" else ["--port", 0]
    status = 2 if shell == "embedded" else 1
    assert refusal(shell, features) in run(*refused.command, *port, status=status).stderr
