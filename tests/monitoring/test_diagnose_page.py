"""The view on which a case is diagnosed, in headless Chromium."""

import json
import re

from playwright.sync_api import expect

from beliefstream import Learner, explain, load
from tests.monitoring.support import MARKUP, MODEL, NODE, STATE, as_events, fits_the_width
from tests.support import PUMP
from tests.support.networks import child, root


def choose(page, place, node, state):
    group = page.locator(place).get_by_role("group", name=node, exact=True)
    group.get_by_role("button", name=state, exact=True).click()


def expect_diagnosis(page, findings, target):
    expected = explain(Learner(load(PUMP)), findings, target, partial=True)
    state, (weight, *_) = expected["leading_state"], expected["weights"]
    figures = f"{state}{expected['posterior'][state]:.3f} ± {expected['sigma'][state]:.3f}"
    expect(page.locator(".target.focus .state").first).to_have_text(figures)
    expect(page.locator(".why h2")).to_have_text(f"Why {target} = {state}")
    expect(page.locator(".weight").first).to_have_text(re.compile(f"{weight['node']} = .*{abs(weight['nats']):.2f}"))
    return expected


def test_a_case_is_diagnosed_by_its_findings_and_lives_in_the_address(page, start_service, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps({"name": MODEL, "nodes": MARKUP}))
    service = start_service(PUMP, tmp_path / "net.json", "--state", tmp_path / "state")
    page.goto(service.url)
    page.get_by_role("link", name="Diagnose").click()
    findings = {"vibration": "high", "oil_debris": "found"}
    for node, state in (*findings.items(), ("flow", "low")):
        choose(page, "#findings", node, state)
    page.locator("#given").get_by_role("button", name="flow = low").click()
    test = expect_diagnosis(page, findings, "bearing_wear")["next_tests"][0]
    expect(page.locator(".target")).to_have_count(len(load(PUMP).targets))
    expect(page.locator(".next-tests .finding").first).to_contain_text(f"{test['node']} {test['bits']:.3f} bits")
    findings[test["node"]] = load(PUMP)[test["node"]].states[0]
    choose(page, ".next-tests", test["node"], findings[test["node"]])
    expect_diagnosis(page, findings, "bearing_wear")
    page.get_by_role("button", name="Explain misalignment").click()
    expect_diagnosis(page, findings, "misalignment")
    address = page.url

    page.get_by_label("Model").select_option(MODEL)
    page.locator("#findings").get_by_role("button", name=STATE).click()
    expect(page.locator(".why")).to_contain_text(f"{NODE} = {STATE}")
    page.reload()
    expect(page.locator("#given button")).to_have_text([f"{NODE} = {STATE} ×"])
    assert page.locator("img, u, marquee").count() == 0

    page.goto(address)
    expect_diagnosis(page, findings, "misalignment")
    expect(page.locator('.chip[aria-pressed="true"]')).to_have_count(3)
    page.goto(f"{address}&is.flw=low")
    expect(page.locator("#ranking")).to_contain_text("Did you mean 'flow'")
    page.get_by_role("button", name="Clear", exact=True).click()
    expect(page.locator(".target").first).to_contain_text("never checked against a label")
    assert "is." not in page.url


def test_three_hundred_findings_are_searched_on_a_phone(page, start_service, tmp_path):
    nodes = [root("flu", 0.3), *(child(f"sign_{number}", "flu", 0.1, 0.7) for number in reversed(range(299)))]
    nodes += [child("发热", "flu", 0, 0.9) | {"description": "Fièvre, measured twice"}]
    network = {"name": "ward", "ess": 10, "targets": ["flu"], "blank": "informative", "nodes": nodes}
    (tmp_path / "net.json").write_text(json.dumps(network))
    service = start_service(tmp_path / "net.json", "--state", tmp_path / "state")
    service.post_lines("ward", as_events([{"flu": "yes", "sign_1": "yes"}, {"flu": "no"}] * 20))
    service.wait_for("ward", learned=40)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"{service.url}/#view=diagnose")
    names = page.locator("#findings .finding:visible .name span")
    expect(names).to_have_count(301)
    page.get_by_role("searchbox").fill("SIGN 29")
    expect(names).to_have_text([f"sign_{number}" for number in range(299) if "29" in str(number)])
    page.get_by_role("searchbox").fill("fievre")
    expect(names).to_have_text(["发热"])
    choose(page, "#findings", "发热", "yes")
    expect(page.locator(".state").first).to_have_text("yes1.000 ± 0.0001.000")
    expect(page.locator(".weight")).to_have_text(["发热 = yesdecisive"])
    expect(page.locator(".state").first).to_be_in_viewport()
    assert fits_the_width(page)
    page.get_by_role("searchbox").fill("flu")
    choose(page, "#findings", "flu", "no")
    expect(page.locator("#ranking")).to_contain_text("This case is impossible")
    page.get_by_role("link", name="Evaluation").click()
    expect(page.locator(".verdict")).to_contain_text("40 cases scored")
