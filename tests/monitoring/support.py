"""Networks, cases and reports that the tests of monitoring share."""

from beliefstream import simulate
from beliefstream.cases.decoding import decode
from beliefstream.monitoring.monitor import Monitor
from beliefstream.monitoring.page import report
from beliefstream.replay.runner import replay
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support.networks import build, child, root

MODEL, NODE, STATE = "<b>a/b?#</b>", "</script><!--<u>", '<img src=x onerror="document.title=1">'
MARKUP = [
    root("__proto__", 0.5),
    {
        "name": NODE,
        "description": "<marquee>text</marquee>",
        "states": ["<u>", STATE],
        "parents": ["__proto__"],
        "rows": [{"given": {"__proto__": state}, "p": {STATE: "10±1%"}} for state in ("no", "yes")],
    },
]
SIGNS = ("cough", "fever", "rash", "ache")


def ward(if_no=0.1, if_yes=0.7, **top):
    nodes = [root("flu", 0.3), *(child(name, "flu", if_no, if_yes) for name in SIGNS)]
    return build(nodes, **{"name": "ward", "ess": 10, "targets": ["flu"]} | top)


def ward_cases(count, seed=0):
    return list(simulate(ward(), count, seed=seed))


def overrated_ward(**top):
    """The expert is sure of every sign, and wrong about the rash."""
    signs = (child(name, "flu", *((0.7, 0.1) if name == "rash" else (0.1, 0.7))) for name in SIGNS)
    return build([root("flu", 0.3), *signs], name="ward", ess=100, **top)


def only_what_is_wrong(cases):
    """As people keep logs: the label, and the signs that are present."""
    return [{name: state for name, state in case.items() if name == "flu" or state == "yes"} for case in cases]


def as_events(cases):
    return [{"evidence": case} for case in cases]


def fits_the_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def write_report(path, network, events):
    processor = Processor(ModelSpec(network, targets=network.targets))
    monitor, events = Monitor(processor), list(events)
    list(replay(processor, [decode(events, range(len(events)))], monitor=monitor))
    path.write_text(report(monitor), encoding="utf-8")
    return path.as_uri()


def node(page, name):
    return page.locator("#graph").get_by_role("button", name=name, exact=True)
