"""The metrics, and what a host remembers for them."""

import asyncio
import math
import threading
import time

import numpy as np
import pytest
from aiohttp.test_utils import TestClient, TestServer
from prometheus_client.parser import text_string_to_metric_families

from beliefstream import BeliefstreamError, Learner, evaluate, load, parameters, simulate
from beliefstream.common.options import Rule, ServiceSettings
from beliefstream.monitoring import metrics
from beliefstream.monitoring.monitor import Monitor
from beliefstream.monitoring.trail import Trail
from beliefstream.monitoring.view import model_view, node_view
from beliefstream.monitoring.watch import MOST_WATCHED, choose_watched
from beliefstream.service.embedded.service import EmbeddedService, exclusive_database
from beliefstream.service.host import Host
from beliefstream.service.http import api
from beliefstream.stream.events import Command, Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.monitoring.support import only_what_is_wrong, overrated_ward, ward, ward_cases
from tests.support import CLINIC, PUMP, ROOT, TRUE_PUMP
from tests.support.networks import build, child, root


def scrape(host):
    text = metrics.exposition(list(host.monitors.values()), host.lag, metrics.WorkerFigures(True, 0, 0)).decode()
    return {
        (
            sample.name.removeprefix("beliefstream_"),
            *(value for name, value in sample.labels.items() if name != "model"),
        ): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


async def opened(network, **settings):
    host = Host([ModelSpec(network, targets=network.targets)], ServiceSettings(**settings))
    await host.open(network.name, None, 0)
    return host


def events_of(cases, start=0):
    return [Event(position, {"evidence": case}) for position, case in enumerate(cases, start)]


async def test_every_step_is_plain_under_the_rule_gaussian():
    network = load(CLINIC, ess=1000)
    host = Host([ModelSpec(network, Rule.GAUSSIAN)], ServiceSettings())
    await host.open(network.name, None, 0)
    await host.process(network.name, events_of([{"flu": "absent"}] * 3))
    found = scrape(host)
    assert (found["plain_step_ratio",], found["row_updates_total", "plain"]) == (1, 3)


async def test_the_figures_are_those_of_the_parameters():
    prior, cases = load(PUMP), list(simulate(load(TRUE_PUMP), 2000, missing=0.3, seed=0))
    host = await opened(prior, target_sigma=0.03, watch=("oil_debris|bearing_wear=severe",))
    await host.process(prior.name, events_of([*cases, {"flow": "sideways"}]))
    learner = Learner(prior)
    learner.learn_many(cases)
    found = scrape(host)

    pairs = list(zip(parameters(prior), parameters(learner.network), strict=True))
    free = [(old, new) for old, new in pairs if old.sigma and not old.reference]
    sigmas = [new.sigma for _, new in free]
    assert found["sigma_percentile", "50"] == pytest.approx(np.median(sigmas))
    assert found["sigma_prior_ratio",] == pytest.approx(np.mean([new.sigma / old.sigma for old, new in free]))
    assert found["under_target_ratio",] == pytest.approx(np.mean(np.array(sigmas) < 0.03))
    assert found["plain_step_ratio",] == 0 and found["row_updates_total", "skewed"] == learner.updates.skewed > 0
    assert found["sampled_log_loss",] < found["prior_log_loss",]
    debris = [(old, new) for old, new in free if old.node == "oil_debris"]
    assert found["node_sigma", "oil_debris"] == pytest.approx(np.mean([new.sigma for _, new in debris]))
    assert found["node_prior_distance", "oil_debris"] == pytest.approx(max(abs(n.mean - o.mean) for o, n in debris))
    watched = {key: value for key, value in found.items() if key[0] == "parameter_mean"}
    assert watched == {("parameter_mean", "bearing_wear=severe", "oil_debris", "found"): debris[-1][1].mean}
    assert (found["rejections_total", "unknown_state"], found["latency_seconds_count",]) == (1, 2001)


async def test_an_audit_that_rests_finds_the_same():
    host, rests = await opened(load(PUMP)), []
    await host.process("pump-station", list(events_of(simulate(load(TRUE_PUMP), 1000, missing=0.4, seed=0))))
    monitor = host.monitors["pump-station"]
    monitor.run_audit()
    unbroken = monitor.audit
    monitor.run_audit(lambda: rests.append(None))
    np.testing.assert_allclose(monitor.audit.inflation, unbroken.inflation, rtol=1e-6)
    assert len(rests) == 5 and monitor.audit is not unbroken


async def test_series_are_bounded_exist_from_the_start_and_leave_with_the_model():
    names = [f"n{number}" for number in range(70)]
    network = build([root("n0", 0.5), *(child(name, "n0", 0.2, 0.7) for name in names[1:])])
    host = await opened(network, watch=tuple(names[1 : 1 + MOST_WATCHED // 2]))
    first = scrape(host)
    await host.process("test", [*events_of(simulate(network, 300, seed=0)), Event(300, b"oops")])
    host.monitors["test"].run_audit()
    assert first.keys() == scrape(host).keys() and 400 < len(first) <= 500
    assert math.isnan(first["audit_sigma_ratio", "100"]) and scrape(host)["audit_sigma_ratio", "100"] >= 1
    host.close_all()
    assert {name for name, *_ in scrape(host) if not name.startswith("process_")} == {
        "ready",
        "stalled_seconds",
        "unknown_model_events_total",
    }


async def test_every_metric_is_in_the_manual():
    manual = (ROOT / "docs/reference/metrics.md").read_text()
    names = {name for name, *_ in scrape(await opened(ward(), watch=("flu",)))}
    assert [name for name in names if not name.startswith(("process_", "latency_")) and f"`{name}`" not in manual] == []


async def test_the_metrics_of_a_diagnosis_exist_before_its_labels_and_are_those_of_evaluate():
    prior, cases = ward(0.4, 0.5), ward_cases(1200)
    host = await opened(prior)
    first = scrape(host)
    assert math.isnan(first["diagnosis_accuracy", "model", "all", "flu"])
    assert first["diagnosis_verdict", "flu", "too_early"] == 1
    await host.process("ward", events_of([*cases, {"cough": "yes"}]))
    found, expected = scrape(host), evaluate(prior, cases, learn=True)
    of_diagnosis = {key for key in found if key[0].startswith("diagnosis_")}
    assert of_diagnosis <= first.keys() and len(of_diagnosis) == 43
    assert found["diagnosis_labelled_cases", "flu"] == found["diagnosis_scored_cases", "flu"] == 1200
    for forecaster in ("model", "prior", "base_rate", "calibrated"):
        for span, figures in (("all", expected), ("recent", expected["recent"])):
            for name in ("accuracy", "top3", "log_loss", "brier", *["calibration_error"] * (span == "all")):
                value = (figures if forecaster == "model" else figures[forecaster])[name]
                assert found[f"diagnosis_{name}", forecaster, span, "flu"] == pytest.approx(value)
    assert [key[2] for key, value in found.items() if key[0] == "diagnosis_verdict" and value] == ["better_than_prior"]


async def test_how_often_a_state_is_recorded_can_be_watched():
    host = await opened(ward(blank="informative"), watch=("cough (recorded)|cough=yes",))
    await host.process("ward", events_of(only_what_is_wrong(ward_cases(2000))))
    found = scrape(host)
    assert found["parameter_mean", "cough=yes", "cough (recorded)", "recorded"] > 0.8
    assert 0 < found["node_sigma", "cough (recorded)"] < 0.05


@pytest.mark.parametrize("trust", ["stated", "learned"])
async def test_only_the_family_that_the_expert_got_wrong_has_its_worth_exported(trust):
    host = await opened(overrated_ward(trust=trust))
    await host.process("ward", events_of(ward_cases(1000)))
    found = scrape(host)
    assert found["wrong_families",] == 1 and found["notice", "wrong_prior"] == (trust == "stated")
    assert found["wrong_family_stated_cases", "rash"] == pytest.approx(100)
    assert found["wrong_family_worth_cases", "rash"] < 10 and ("wrong_family_worth_cases", "cough") not in found


async def test_a_snapshot_counts_only_once_it_is_stored_and_latency_from_the_arrival():
    host = await opened(load(CLINIC))
    host.note_arrival("clinic", 2, time.time() - 3600)
    await host.process("clinic", events_of([{}, {}]))
    await host.process("clinic", events_of([{}], start=2))
    pending = await host.snapshot("clinic")
    found = scrape(host)
    assert (found["unsaved_events",], found["snapshot_timestamp_seconds",]) == (3, 0)
    assert (found["latency_seconds_bucket", "60.0"], found["latency_seconds_count",]) == (1, 3)
    host.saved["clinic"] = pending.position
    found = scrape(host)
    assert found["unsaved_events",] == 0 < found["snapshot_timestamp_seconds",] <= time.time()


async def test_a_scrape_and_learning_do_not_wait_for_each_other(tmp_path, monkeypatch):
    with exclusive_database(tmp_path) as database:
        service = EmbeddedService([ModelSpec(load(CLINIC))], ServiceSettings(), database)
        await service.host.open("clinic", None, 0)
        async with TestClient(TestServer(service.create_app())) as client:
            release = threading.Event()
            long_batch = asyncio.ensure_future(service.host.inspect("clinic", lambda _: release.wait(60)))
            assert (await client.get("/metrics")).status == 200 and not long_batch.done()
            release.set()

            begun, end = threading.Event(), threading.Event()
            monkeypatch.setattr(api, "exposition", lambda *_: begun.set() or b"%d" % end.wait(60))
            long_scrape = asyncio.ensure_future(client.get("/metrics"))
            await asyncio.to_thread(begun.wait, 60)
            await service.host.process("clinic", events_of([{"flu": "present"}]))
            end.set()
            assert await (await long_scrape).text() == "1"


@pytest.mark.parametrize(
    ("asked", "message"),
    [("flo", "Did you mean 'flow'"), ("flow|fluid=dirty", "matches no parameter"), ("wide", "the limit is 50")],
)
def test_a_bad_watch_list_is_refused(asked, message):
    states = [f"s{number}" for number in range(60)]
    with pytest.raises(BeliefstreamError, match=message):
        choose_watched([load(PUMP), build([root("wide", dict.fromkeys(states, 1 / 60), states)])], [asked])


def test_the_trail_is_bounded_keeps_both_ends_and_forgets_what_a_rollback_undoes():
    processor = Processor(ModelSpec(load(CLINIC)))
    monitor = Monitor(processor)
    small = Trail(monitor.status, most_bytes=0)
    for start in range(0, 2000, 5):
        outcomes = processor.process(events_of([{"flu": "present"}] * 5, start))
        monitor.update(processor.status(), outcomes.dead_letters)
        small.add(monitor.status)
        if start == 995:
            past = processor.snapshot()
    assert [len(small.points), small.points[0].cases, small.points[-1].cases] == [8, 0, 2000]
    outcomes = processor.process([Event(2000, Command(past.to_bytes()))])
    monitor.update(processor.status(), outcomes.dead_letters)
    cases = model_view(monitor)["curves"]["cases"]
    assert cases == sorted(set(cases)) and cases[-1] == monitor.trail.points[-1].cases == 1000


def test_of_a_large_table_the_view_gives_the_rows_that_moved_most():
    processor = Processor(ModelSpec(load(PUMP)))
    processor.process(events_of([{"bearing_wear": "severe", "oil_debris": "none"}] * 50))
    view = node_view(Monitor(processor), "oil_debris", most=1)
    (row,) = view["rows"]
    assert (row["given"], row["contradicted"], view["rows_left_out"]) == ([("bearing_wear", "severe")], True, 2)
