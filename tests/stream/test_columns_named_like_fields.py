from itertools import starmap

import pytest

from beliefstream import load
from beliefstream.io.logs.logs import open_log
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support.networks import bits


@pytest.mark.parametrize("name", ["learn", "Open", "reviewed", "partial"])
def test_a_table_teaches_the_same_whether_or_not_its_sender_knew_the_nodes(tmp_path, name):
    (tmp_path / "net.yaml").write_text(f"""
        blank: informative
        nodes:
          - {{name: {name}, states: ["false", "true"], rows: [{{p: {{"true": 0.5}}}}]}}
          - {{name: leaf, states: [a, b], rows: [{{p: {{a: 0.5}}}}]}}
    """)
    (tmp_path / "cases.csv").write_text(f"id,{name},leaf\n1,true,\n2,false,a\n3,true,b\n")
    network, learned = load(tmp_path / "net.yaml"), []
    for vocabulary in (network.states, None):
        processor = Processor(ModelSpec(network))
        with open_log(tmp_path / "cases.csv", vocabulary) as log:
            processor.process(list(starmap(Event, log.entries())))
        assert processor.counts.learned == 3
        learned.append(processor.learner.network)
    assert bits(learned[0]) == bits(learned[1])
