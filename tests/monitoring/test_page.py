"""The live page and the report, in headless Chromium."""

import json
import re
import signal
import subprocess

import pytest
from playwright.sync_api import expect

from beliefstream import load, simulate
from beliefstream.service.kafka.topics import home_partition
from tests.monitoring.support import MARKUP, MODEL, NODE, STATE, node, write_report
from tests.support import CLINIC
from tests.support.networks import build, root, write_events
from tests.support.processes import COMMAND, run

MARKUP_EVENTS = [{"evidence": {"__proto__": "yes", NODE: STATE}}] * 300 + [{"id": "<u>", "evidence": {NODE: "<hr>"}}]


def is_drawn(page, chart):
    """Whether the chart's canvas has pixels in the colour of its main curve."""
    return page.locator(f"#{chart} canvas").evaluate(
        """canvas => {
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return new Uint32Array(data.buffer).includes(0xffb3661f);
        }"""
    )


def check_markup_is_text(page):
    expect(page.locator("#summary")).to_contain_text("1 rejected")
    node(page, "__proto__").click()
    expect(page.locator(".parameter")).to_have_count(1)
    node(page, NODE).click()
    expect(page.locator(".parameter")).to_have_text([re.compile(re.escape(STATE))] * 2)
    expect(node(page, NODE)).to_have_class(re.compile("drifting"))
    for place in ("#path-title", "#alarms", "#contradictions"):
        expect(page.locator(place)).to_contain_text(f"P({NODE} = {STATE} | __proto__ = yes)")
    expect(page.locator("#rejections")).to_contain_text("no state '<hr>'")
    expect(page.locator("#node-about")).to_contain_text("<marquee>text</marquee>")
    assert page.locator("img, u, hr, marquee").count() == 0 and page.title() == f"{MODEL} · beliefstream"
    assert all(is_drawn(page, chart) for chart in ("path", "sigma-chart", "loss-chart"))


def test_the_live_page_follows_several_models_and_shows_markup_as_text(page, start_service, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps({"name": MODEL, "nodes": MARKUP}))
    service = start_service(CLINIC, tmp_path / "net.json", "--state", tmp_path / "state", "--window", 5000)
    page.goto(service.url)
    expect(page.locator(".node")).to_have_count(3)
    expect(page.locator("#settings")).to_contain_text("window 5,000")
    before = node(page, "flu").locator("rect").get_attribute("fill")
    service.post_lines("clinic", [{"evidence": it} for it in simulate(load(CLINIC), 1234, seed=0)])
    expect(page.locator("#summary")).to_contain_text("1,234")
    expect(node(page, "flu").locator("rect")).not_to_have_attribute("fill", before)

    page.get_by_label("Model").select_option(MODEL)
    expect(page.locator(".node")).to_have_count(2)
    service.post_lines("%3Cb%3Ea%2Fb%3F%23%3C%2Fb%3E", MARKUP_EVENTS)
    check_markup_is_text(page)
    page.reload()
    expect(page.locator("#node-name")).to_have_text(NODE)
    assert "Did you mean 'flu'" in service.request("/models/clinic/view?node=flo").json["error"]
    service.stop()
    expect(page.locator("#connection")).to_contain_text("does not answer")


def test_the_page_asks_for_the_token_and_then_works(page, start_service, tmp_path):
    service = start_service(CLINIC, "--state", tmp_path, "--token", "right")
    page.goto(service.url)
    expect(page.locator("#connection")).to_contain_text("needs its token")
    for token, status in (("wrong", "That token is wrong"), ("right", "live")):
        assert page.locator(".node").count() == 0
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Open").click()
        expect(page.locator("#connection")).to_contain_text(status)
    page.reload()
    page.get_by_role("link", name="Diagnose").click()
    page.locator("#findings").get_by_role("button", name="high").click()
    expect(page.locator("#explanation")).to_contain_text("fever = high")
    expect(page.get_by_label("Token")).to_be_hidden()
    assert "right" not in page.url


def test_the_report_is_the_same_view_in_one_file(page, tmp_path):
    page.context.set_offline(True)
    page.goto(write_report(tmp_path / "report.html", build(MARKUP, name=MODEL), MARKUP_EVENTS))
    check_markup_is_text(page)


def test_every_node_of_hepar2_is_drawn_apart_and_within_view(page, corpus, tmp_path):
    network = load(corpus / "networks/bif/hepar2.bif.gz")
    page.goto(
        write_report(tmp_path / "report.html", network, ({"evidence": it} for it in simulate(network, 50, seed=0)))
    )
    expect(page.locator(".edge")).to_have_count(123)
    frame = page.locator("#graph").bounding_box()
    boxes = page.locator(".node rect").evaluate_all("all => all.map((it) => it.getBoundingClientRect().toJSON())")
    assert len(boxes) == 70
    for box in boxes:
        assert 0 <= box["x"] - frame["x"] <= frame["width"] - box["width"]
        assert 0 <= box["y"] - frame["y"] <= frame["height"] - box["height"] and box["height"] > 12
        level = (it for it in boxes if it["top"] < box["bottom"] and box["top"] < it["bottom"])
        assert [it for it in level if it["left"] < box["right"] and box["left"] < it["right"]] == [box]


@pytest.mark.kafka
def test_any_worker_shows_any_model_and_exports_only_its_own(page, start_service, on_kafka, tmp_path):
    names = list({home_partition(f"m{number}", 2): f"m{number}" for number in range(9)}.values())
    for name in names:
        (tmp_path / f"{name}.json").write_text(json.dumps({"name": name, "nodes": [root(f"root-{name}", 0.5)]}))
    arguments = *(tmp_path / f"{name}.json" for name in names), *on_kafka, "--partitions", 2

    def exported(worker):
        return [name for name in names if worker.metric("beliefstream_sigma_mean", model=name)]

    first = start_service(*arguments)
    assert exported(first) == names
    second = start_service(*arguments)
    first.wait_until(lambda: len(exported(first)) == len(exported(second)) == 1)
    (moved,) = exported(second)
    assert f'model="{moved}"' not in first.request("/metrics").text
    page.goto(f"{first.url}/#model={moved}")
    expect(page.locator("#node-name")).to_have_text(f"root-{moved}")
    assert list(first.request(f"/models/{moved}/evaluation").json) == [f"root-{moved}"]
    page.get_by_role("link", name="Diagnose").click()
    expect(page.locator(".target h3")).to_have_text(f"root-{moved}")


def test_a_demo_that_stays_up_shows_the_drift_it_injects(page):
    command = [*COMMAND, "demo", "--keep", "-n", "3000"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as demo:
        try:
            page.goto(next(found[0] for line in demo.stderr if (found := re.search(r"http://\S+", line))))
            expect(page.locator(".tile.alarm")).to_contain_text("oil_debris")
            expect(page.locator("#rejections")).to_contain_text("Did you mean 'high'")
        finally:
            demo.send_signal(signal.SIGTERM)
        assert "Traceback" not in demo.stderr.read() and demo.wait(60) == 0


def test_replay_writes_the_report_of_a_faded_model(page, tmp_path):
    cases = write_events(tmp_path / "cases.jsonl", ({"evidence": it} for it in simulate(load(CLINIC), 500, seed=0)))
    run("replay", CLINIC, cases, "--out", tmp_path / "out.yaml", "--report", tmp_path / "r.html", "--window", 100)
    assert load(tmp_path / "out.yaml").window == 100
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.locator("#settings")).to_contain_text("window 100")
    expect(page.locator(".tile .value").first).to_have_text("500")


def test_the_page_names_the_member_that_differs_and_diagnoses_for_it(page, start_service, tmp_path):
    service, name = start_service(CLINIC, "--state", tmp_path, "--fleet"), "<u>north</u> & co"
    usual = [{"member": f"m{n % 30}", "evidence": it} for n, it in enumerate(simulate(load(CLINIC), 1500, seed=0))]
    service.post_lines("clinic", [*usual, *[{"member": name, "evidence": {"flu": "present"}}] * 120])
    page.goto(service.url)
    expect(page.locator("#fleet-facts")).to_contain_text("31 members")
    expect(page.locator(".member")).to_have_count(10)
    expect(page.locator(".member.unusual")).to_have_text([re.compile(rf"{name}.*P\(flu = present\) is 0\.8")])
    page.locator(".member.unusual").get_by_role("button", name="diagnose").click()
    expect(page.get_by_label("Member")).to_have_value(name)
    expect(page.locator("#ranking .state").first).to_have_text(re.compile(r"present0\.8"))
    assert page.locator("u").count() == 0
