"""What the routes say about a diagnosis."""

import orjson
import pytest
from aiohttp.test_utils import TestClient, TestServer

from beliefstream import Learner, evaluate, explain, load
from beliefstream.common.options import ServiceSettings
from beliefstream.evaluation.calibration import FEWEST_LABELS
from beliefstream.service.embedded.service import EmbeddedService, exclusive_database
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec
from tests.monitoring.support import as_events, only_what_is_wrong, ward, ward_cases
from tests.support import PUMP
from tests.support.networks import build, child, root
from tests.support.outcomes import each


class Served:
    def __init__(self, client, host, name):
        self._client, self._host, self._name = client, host, name

    async def process(self, events):
        start = self._host.statuses[self._name].position
        return each(await self._host.process(self._name, [Event(*it) for it in enumerate(events, start)]))

    async def ask(self, route, body=None, status=200):
        path = f"/models/{self._name}/{route}" if route else "/models"
        reply = await self._client.request("GET" if body is None else "POST", path, json=body)
        assert reply.status == status
        return await reply.json()


@pytest.fixture
async def serve(tmp_path):
    clients = []

    async def start(network):
        service = EmbeddedService([ModelSpec(network, targets=network.targets)], ServiceSettings(), database)
        await service.host.open(network.name, None, 0)
        service.started.set()
        clients.append(TestClient(TestServer(service.create_app())))
        await clients[-1].start_server()
        return Served(clients[-1], service.host, network.name)

    with exclusive_database(tmp_path) as database:
        yield start
        for client in clients:
            await client.close()


async def test_the_evaluation_is_that_of_evaluate_and_the_list_has_its_headline(serve):
    service, cases = await serve(ward()), only_what_is_wrong(ward_cases(900))
    before = (await service.ask("evaluation"))["flu"]
    assert (before["cases"], before["accuracy"], before["verdict"]) == (0, None, "too_early")
    await service.process([*as_events(cases), {"evidence": {}, "flu": "yes"}])
    found, expected = (await service.ask("evaluation?target=flu"))["flu"], evaluate(ward(), cases, learn=True)
    (listed,) = await service.ask("")
    assert found["confusion"] == expected["confusion"] and found["labelled"] == 900
    for key in ("cases", "verdict", "accuracy", "log_loss", "brier", "calibration_error"):
        assert listed["evaluation"]["flu"][key] == found[key] == pytest.approx(expected[key])
    assert listed["evaluation"]["flu"]["prior"]["brier"] == pytest.approx(expected["prior"]["brier"])
    assert ("misplaced_findings", ["flu"]) in [(notice["kind"], notice["nodes"]) for notice in listed["notices"]]
    assert "Did you mean 'flu'" in (await service.ask("evaluation?target=flo", status=404))["error"]


async def test_a_calibrated_posterior_comes_with_enough_labels_and_is_that_of_the_results(serve):
    service, events = await serve(ward(0.01, 0.99, ess=1000)), as_events(ward_cases(FEWEST_LABELS))
    case = {"evidence": {"cough": "yes", "rash": "yes"}}
    await service.process(events[:-1])
    assert "calibrated" not in await service.ask("query", case) | await service.ask("explain?target=flu", case)
    await service.process(events[-1:])
    answer, (result,) = await service.ask("query", case), await service.process([case | {"learn": False}])
    assert list(answer["calibrated"]) == ["flu"]
    assert answer["calibrated"]["flu"]["yes"] < answer["posteriors"]["flu"]["yes"] - 0.02
    assert answer["calibrated"]["flu"] == pytest.approx(orjson.loads(orjson.dumps(result))["calibrated"]["flu"])
    assert (await service.ask("explain?target=flu", case))["calibrated"] == pytest.approx(answer["calibrated"]["flu"])
    assert "calibrated" not in await service.ask("query?target=fever", case)


async def test_blanks_are_not_yet_asked_in_a_partial_case_and_on_the_page(serve):
    nodes = [root("flu", 0.5), child("rash", "flu", 0.1, 0.7) | {"blank": {"state": "no"}}]
    service, case = await serve(build(nodes, ess=10, targets=["flu"])), {"evidence": {}}
    for query, body, expected in (("", case, 0.25), ("&partial=true", case, 0.5), ("", case | {"partial": True}, 0.5)):
        answer = await service.ask(f"query?target=flu{query}", body)
        assert answer["posteriors"]["flu"]["yes"] == pytest.approx(expected)
        assert (await service.ask(f"explain?target=flu{query}", body))["posterior"]["yes"] == pytest.approx(expected)
    assert (await service.ask("view/diagnosis", case))["targets"][0]["states"][0]["p"] == pytest.approx(0.5)
    assert "true or false" in (await service.ask("query?partial=perhaps", case, status=400))["error"]


async def test_the_page_gets_every_target_with_the_error_bars_of_explain(serve):
    network, findings = load(PUMP), {"vibration": "high", "oil_debris": "found", "strainer": "blocked"}
    service = await serve(network)
    answer = await service.ask("view/diagnosis", {"evidence": findings})
    names = [target["name"] for target in answer["targets"]]
    assert sorted(names) == sorted(network.targets) and (names[0], names[-1]) == ("bearing_wear", "strainer")
    for target in answer["targets"]:
        expected = explain(Learner(network), findings, target["name"], partial=True)
        assert target["states"][0]["name"] == expected["leading_state"]
        assert {state["name"]: state["p"] for state in target["states"]} == pytest.approx(expected["posterior"])
        assert {state["name"]: state["sigma"] for state in target["states"]} == pytest.approx(expected["sigma"])
    assert (await service.ask("view/diagnosis", {"evidence": {"flow": "up"}}, status=422))["code"] == "unknown_state"
