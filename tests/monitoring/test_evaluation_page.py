"""The verdict, the notices, the recorders and the evaluation as they are drawn, in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect

from beliefstream import evaluate, simulate
from beliefstream.monitoring.evaluation_view import drawable
from beliefstream.monitoring.page import evaluation_report
from tests.monitoring.support import (
    MODEL,
    SIGNS,
    STATE,
    as_events,
    fits_the_width,
    node,
    only_what_is_wrong,
    overrated_ward,
    ward,
    ward_cases,
    write_report,
)
from tests.support.networks import build, child, root

PHONE = {"width": 360, "height": 740}


def figures_for(states):
    """One sign names the disease, and in one case out of four the next disease."""
    rows = [
        {"given": {"disease": state}, "p": dict.fromkeys(states, 0) | {state: 0.75, following: 0.25}}
        for state, following in zip(states, [*states[1:], states[0]], strict=True)
    ]
    sign = {"name": "sign", "states": states, "parents": ["disease"], "rows": rows}
    network = build([root("disease", dict.fromkeys(states, 1 / len(states)), states), sign], ess=10)
    return evaluate(network, simulate(network, 1500, seed=0), "disease")


def test_the_verdict_rests_on_the_diagnosis_and_not_on_log_loss(page, tmp_path):
    tile = page.locator(".tile", has_text="Diagnosis")
    unlabelled = [{name: case[name] for name in SIGNS} for case in ward_cases(1500)]
    logs = [
        (ward(0.4, 0.5), ward_cases(1500), "beats prior", "good"),
        (ward(0.4, 0.5), unlabelled, "no case has brought a label", ""),
        (ward(0.03, 0.7), only_what_is_wrong(simulate(ward(0.03, 0.7), 3000, seed=0)), "trails prior", "bad"),
    ]
    for number, (prior, cases, words, tone) in enumerate(logs):
        page.goto(write_report(tmp_path / f"{number}.html", prior, as_events(cases)))
        curves = page.evaluate("JSON.parse(document.getElementById('report').textContent).view.curves")
        assert curves["log_loss"][-1] < 0.95 * curves["prior_log_loss"][-1]
        expect(tile).to_contain_text(words)
        expect(tile.locator(".value")).to_have_class(f"value {tone}")
    expect(page.locator("#notices")).to_contain_text("Blanks are not missing at random")
    tile.get_by_role("button").click()
    expect(page.locator(".verdict")).to_contain_text("flu: Worse than the prior")
    expect(page.get_by_role("link", name="Diagnose")).to_be_hidden()
    page.goto(f"{(tmp_path / '1.html').as_uri()}#view=evaluation")
    expect(page.locator("#evaluation .card")).to_have_text([re.compile("No case has brought a label")])


def test_a_recorder_is_shown_as_part_of_its_node(page, tmp_path):
    later = [{name: it[name] for name in it if name != "rash"} for it in ward_cases(400, seed=1)]
    events = as_events([*ward_cases(2000), *later])
    page.set_viewport_size(PHONE)
    page.goto(write_report(tmp_path / "report.html", ward(blank="informative"), events))
    expect(page.locator(".node")).to_have_count(1 + len(SIGNS))
    expect(page.locator(".node.drifting")).to_have_attribute("aria-label", "rash")
    expect(page.locator("#summary")).to_contain_text("in doubt")
    node(page, "flu").click()
    expect(page.locator(".parameter")).to_have_count(1)
    page.locator("#alarms").get_by_role("button", name="P(rash is recorded |").first.click()
    expect(page.locator("#node-name")).to_have_text("rash")
    expect(page.locator("#path-title")).to_contain_text("P(rash is recorded | rash = ")
    expect(page.locator(".recorded ~ .parameter")).to_have_count(2)
    assert fits_the_width(page)
    assert page.locator(".columns > span").evaluate_all("all => all.every((it) => it.scrollWidth <= it.clientWidth)")


def test_the_family_that_the_expert_got_wrong_is_named_with_its_worth(page, tmp_path):
    page.goto(write_report(tmp_path / "report.html", overrated_ward(), as_events(ward_cases(1000))))
    worth = r"stated 100 cases, worth about \d(\.\d)?\b"
    expect(page.locator("#contradictions li", has_text="stated")).to_have_text([re.compile(f"rash: {worth}")])
    expect(page.locator(".node", has=page.locator(".overrated"))).to_have_attribute("aria-label", "rash")
    node(page, "rash").click()
    expect(page.locator("#node-worth")).to_have_text(re.compile(worth))
    expect(page.locator("#notices")).to_contain_text(re.compile("trust:? learned"))


def test_many_findings_of_one_cause_are_drawn_large_enough_to_read(page, tmp_path):
    network = build([root("flu", 0.3), *(child(f"sign {n}", "flu", 0.1, 0.7) for n in range(150))], ess=10)
    page.goto(write_report(tmp_path / "report.html", network, as_events([{"flu": "yes"}])))
    expect(page.locator(".node")).to_have_count(151)
    boxes = page.locator(".node rect").evaluate_all("all => all.map((it) => it.getBoundingClientRect().toJSON())")
    for box in boxes:
        level = (it for it in boxes if it["top"] < box["bottom"] and box["top"] < it["bottom"])
        assert [it for it in level if it["left"] < box["right"] and box["left"] < it["right"]] == [box]
        assert box["height"] > 15


def test_the_report_of_an_evaluation_draws_its_figures_for_many_awkward_states(page, tmp_path):
    states = ["10", "9", "__proto__", STATE, "x" * 90, *(f"小儿支气管肺炎合并上呼吸道感染{n}" for n in range(19))]
    figures = figures_for(states)
    (tmp_path / "report.html").write_text(evaluation_report(MODEL, figures), encoding="utf-8")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("h1")).to_have_text(MODEL)
    expect(page.locator(".confusion th span:first-child")).to_have_text(states)
    counts = [str(figures["confusion"][label][state] or "") for label in states for state in states]
    assert page.locator(".confusion td").all_text_contents() == counts
    forecasters = figures, figures["calibrated"], figures["prior"], figures["base_rate"]
    expect(page.locator("[data-measure=brier] td:nth-child(3)")).to_have_text(
        [f"{it['brier']:.3f}" for it in forecasters]
    )
    low, high = figures["intervals"]["accuracy"]
    expect(page.locator("[data-measure=accuracy] tr").first).to_contain_text(f"{low:.1%} to {high:.1%}")
    own = figures["states"][STATE]
    expect(page.locator(".by-state tr", has_text=STATE).locator("td")).to_have_text(
        [str(own["cases"]), f"{own['sensitivity']:.0%}", f"{own['specificity']:.0%}", f"{own['auc']:.2f}"]
    )
    for name, it in (("model", figures), ("calibrated", figures["calibrated"])):
        expect(page.locator(f".curve.{name} circle")).to_have_count(len(it["reliability"]))
    assert page.locator("img").count() == 0 and fits_the_width(page)
    page.set_viewport_size(PHONE)
    assert fits_the_width(page)


def test_of_too_many_states_the_matrix_keeps_the_commonest_and_every_case():
    figures = figures_for([f"s{number}" for number in range(45)])
    matrix = drawable(figures)["confusion"]
    assert (len(matrix["states"]), matrix["others"], len(matrix["counts"])) == (40, 5, 41)
    assert sum(map(sum, matrix["counts"])) == pytest.approx(1500)
    for state, line in zip(matrix["states"], matrix["counts"], strict=False):
        assert line[:-1] == [figures["confusion"][state][it] for it in matrix["states"]]
    use = {
        state: sum(it.values()) + sum(row[state] for row in figures["confusion"].values())
        for state, it in figures["confusion"].items()
    }
    assert min(use[it] for it in matrix["states"]) >= max(use[it] for it in use if it not in matrix["states"])
