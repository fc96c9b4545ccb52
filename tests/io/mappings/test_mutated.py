"""A damaged mapping gives a clear error or works, and a damaged record gives a result, a skip or a dead letter."""

import json
import random
from collections import Counter
from contextlib import suppress

import orjson
import pytest

from beliefstream import BeliefstreamError, load
from beliefstream.io.mappings.drafting import draft_mapping
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import Mapped, MappingError
from beliefstream.io.mappings.reading import parse_mapping, read_mappings
from beliefstream.io.mappings.registry import Registry
from beliefstream.io.mappings.registry_client import RegistryClient
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import serialize
from beliefstream.stream.processor import ModelSpec, Processor
from tests.io.mappings.test_envelopes import ATTRIBUTES, change, in_connect
from tests.io.mappings.test_mapper import FROZEN, VISIT
from tests.io.mappings.test_registry import avro_reading, framed, mapper_with, protobuf_reading, stand_in
from tests.project.test_mutations import COUNT, mutated
from tests.support import CLINIC
from tests.support.formats import decoded
from tests.support.outcomes import each

RICH = b"""
model: {from: kind, values: {real: clinic}}
where: length(flags) > `0` && kind != 'drill'
id: join('-', [visit.site, to_string(visit.number)])
source: visit.site
time: {from: seen_ms, unit: ms}
weight: visit.number
partial: seen_ms > `5`
evidence: {fever: {from: vitals.fever, values: {H: high}, otherwise: null}, flu: "extra[?k == 'flu'].v | [0]"}
listed: [{from: flags, state: positive, otherwise: negative, nodes: [test], values: {SWAB: test}, separator: ","}]
"""
RECORD = VISIT | {"kind": "real", "extra": [{"k": "flu", "v": "absent"}]}
WRAPPED = [RECORD, in_connect(change("c", after=RECORD)), ATTRIBUTES | {"data": RECORD}]
ODD = [
    None,
    True,
    -1,
    1e308,
    2**64 - 1,
    "",
    "\0",
    "x" * 300,
    "0001-01-01T00:00+01:00",
    [],
    [[]],
    {},
    {"a": {}},
    ["H", 1],
]


def with_odd_value(value, chance):
    if not isinstance(value, dict | list) or not value or chance.random() < 0.1:
        return chance.choice(ODD)
    at, changed = chance.choice(list(value) if isinstance(value, dict) else range(len(value))), value.copy()
    changed[at] = with_odd_value(value[at], chance)
    return changed


def assert_usable(outcomes):
    events = [orjson.dumps(it.event) for it in outcomes if isinstance(it, Mapped)]
    assert all(decoded(event) for event in events)
    processor = Processor(ModelSpec(load(CLINIC), frozen=True))
    assert all(map(serialize, each(processor.process([Event(*it) for it in enumerate(events)]))))
    assert all(map(orjson.dumps, map(list, outcomes)))
    kinds = Counter(type(outcome).__name__ for outcome in outcomes)
    assert kinds["Mapped"] and kinds["Unmappable"]


@pytest.mark.parametrize("original", [FROZEN.read_bytes(), RICH], ids=["frozen", "rich"])
def test_a_mutated_mapping(tmp_path, original):
    chance, path, outcomes, refused = random.Random(original), tmp_path / "map.yaml", [], 0
    for _ in range(COUNT * 2):
        path.write_bytes(mutated(original, chance))
        try:
            mapper = Mapper(read_mappings([path]))
        except BeliefstreamError as error:
            refused += 1
            assert str(error).startswith(str(path))
        else:
            outcomes.append(mapper.map(None, json.dumps(RECORD).encode()))
    assert refused
    assert_usable(outcomes)


@pytest.mark.parametrize("mapping", [FROZEN.read_text(), RICH.decode()], ids=["frozen", "rich"])
def test_mutated_json(mapping):
    chance, mapper, values = random.Random(mapping), Mapper(parse_mapping(mapping)), []
    for record in WRAPPED * COUNT * 2:
        values += mutated(json.dumps(record).encode(), chance), json.dumps(with_odd_value(record, chance)).encode()
    assert_usable([mapper.map(None, value) for value in values])
    network, drafts = load(CLINIC), []
    for start in range(0, len(values), 10):
        with suppress(MappingError):
            drafts.append(draft_mapping(network, values[start : start + 10]))
    assert drafts and all(map(parse_mapping, drafts))


def test_mutated_avro_and_protobuf():
    chance = random.Random(1)
    with stand_in() as server:
        mapper = mapper_with(Registry(RegistryClient(server.url)))
        for identity, payload in ((2, avro_reading()), (3, b"\4\2\0" + protobuf_reading())):
            assert_usable([mapper.map(None, framed(identity, mutated(payload, chance))) for _ in range(COUNT * 4)])
