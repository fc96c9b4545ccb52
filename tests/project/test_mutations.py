"""A damaged file gives a result or an error for users, whatever the damage."""

import os
import random
import re
import zipfile
from contextlib import suppress
from io import BytesIO

import pytest

from beliefstream import BeliefstreamError, Learner, load
from beliefstream.drafting.starter import naive_bayes
from beliefstream.io.logs.logs import open_log
from beliefstream.io.networks.formats import network_writer
from beliefstream.io.networks.native import to_json
from tests.io.logs.test_log_formats import SAVED
from tests.io.networks.test_other_writers import WRITTEN
from tests.support.formats import SAMPLES, WARD, cases_in, quietly, saved
from tests.support.networks import build, noisy_or, root

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")

COUNT = int(os.environ.get("MUTATIONS", 150))
SCRAPS = [
    *(bytes([sign]) for sign in b"{}()[]<>\"',;|=%#*?~\\/&\n\r\t\x00\xff "),
    *b"0 -1 1e999 1e-999 1e308 nan inf 99999999999999999999 /* // <!-- flu yes \xc2\xb2 \\ud800".split(),
    b"",
]
_WITH_NOTES = build([root("a b", 0.1), noisy_or("x", {"a b": 0.5}, 0.1) | {"gate": "min"}])
_WITH_NOTES["x"].mean[0] = [0.2, 0.8]
NETWORKS = {path.name: path.read_bytes() for path in sorted(SAMPLES.glob("ward*"))}
NETWORKS["ward.json"] = to_json(build([root("a", 0.1) | {"intervals": {"no": [0, 1], "yes": [1, 2]}}])).encode()
NETWORKS |= {
    name: quietly(network_writer(name), _WITH_NOTES).encode() for name in ("ours.xdsl", "ours.pgmx", "ours.dsc")
}
NETWORKS |= {path.name: path.read_bytes() for path in sorted(WRITTEN.iterdir())}


def mutated(data, chance):
    pieces = re.findall(rb"(?s)[\w.]+|." if chance.random() < 0.7 else rb"[^\n]*\n?", data)
    for _ in range(chance.choice([1, 1, 2, 4])):
        at, other = chance.randrange(len(pieces)), chance.choice(pieces)
        choices = [b"", other, pieces[at] * 2, chance.choice(SCRAPS), pieces[at] + chance.choice(SCRAPS)]
        pieces[at] = chance.choice(choices)
    data = b"".join(pieces)
    return data[: chance.randrange(len(data) + 1)] if chance.random() < 0.05 else data


def mutated_inside(archive, chance):
    with zipfile.ZipFile(BytesIO(archive)) as old, zipfile.ZipFile(data := BytesIO(), "w") as new:
        victim = chance.choice([name for name in old.namelist() if name.startswith("xl/") and "theme" not in name])
        for name in old.namelist():
            new.writestr(name, mutated(old.read(name), chance) if name == victim else old.read(name))
    return data.getvalue()


def assert_results_and_errors(path, original, use, count=COUNT):
    chance, refused = random.Random(path.name), 0
    for _ in range(count):
        mutate = mutated_inside if path.suffix == ".xlsx" and chance.random() < 0.7 else mutated
        try:
            refused += not use(saved(path, mutate(original, chance)))
        except BeliefstreamError as error:
            refused += 1
            assert str(error).startswith(str(path))
    assert 0 < refused < count


@pytest.mark.parametrize("name", NETWORKS)
def test_a_mutated_network(tmp_path, name):
    def use(path):
        assert sum(next(iter(Learner(load(path)).predict_one({}).values())).values()) == pytest.approx(1)
        return True

    assert_results_and_errors(tmp_path / name, NETWORKS[name], use)


@pytest.mark.parametrize("name", SAVED)
def test_a_mutated_log(tmp_path, name):
    network = load(WARD)

    def use(path):
        found, nodes = cases_in(path, network), [root("spare", 0.5)]
        with open_log(path, None) as log:
            cases = [case for batch in log.batches() for case in batch.without_errors().findings]
        with suppress(BeliefstreamError):
            nodes += naive_bayes(cases, log.layout.declared, "start", "age", 2)["nodes"]
        return build(nodes) and all(isinstance(case, dict) for case in found)

    assert_results_and_errors(tmp_path / name, SAVED[name], use, COUNT // 3 if name.endswith("xlsx") else COUNT)
