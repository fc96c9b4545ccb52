"""The command line and the service give the library's answers."""

import json
import re
import shlex

from typer.testing import CliRunner

from beliefstream import Learner
from beliefstream.cli import app
from tests.support import CLINIC, PUMP, ROOT

CASE, DO, NODES = {"fever": "high"}, {"test": "positive"}, ["test", "flu"]


def query(*arguments):
    return CliRunner().invoke(app, ["query", *map(str, arguments)], catch_exceptions=False)


def expected(learner):
    joint = [(dict(zip(NODES, states, strict=True)), p) for states, p in learner.joint(CASE, NODES).items()]
    found = {"joint": joint, "explanations": learner.most_probable(CASE, k=2, do=DO)}
    answers = [{key: [{"states": states, "probability": p} for states, p in it]} for key, it in found.items()]
    return [*answers, learner.query(CASE, NODES, do=DO)._asdict()]


def test_the_command():
    options = [
        "--joint --target test,flu",
        "--most-probable 2 --do test=positive",
        "--do test=positive --target test --target flu",
    ]
    printed = [query(CLINIC, "-e", "fever=high", "--json", *it.split()).stdout for it in options]
    assert list(map(json.loads, printed)) == expected(Learner(CLINIC))
    for wrong in ["--joint", "--joint --target flu --most-probable 1", "--most-probable 0", "--do flu"]:
        assert query(CLINIC, *wrong.split()).exit_code == 2


def test_the_manual_shows_what_is_printed(monkeypatch):
    monkeypatch.chdir(PUMP.parent)
    manual = (ROOT / "docs/guides/questions.md").read_text(encoding="utf-8")
    sessions = re.findall(r"```console\n\$ beliefstream query (.*?)\n(?! )(.*?)```", manual, re.DOTALL)
    assert len(sessions) == manual.count("\n$ ") > 0
    for command, shown in sessions:
        assert query(*shlex.split(command.replace("\\\n", ""))).stdout == shown


def test_the_routes(start_service, tmp_path):
    service = start_service(
        CLINIC, "--state", tmp_path / "state", "--token", "teacher" * 4, "--read-token", "reader" * 4
    )
    learner, service.headers = Learner(CLINIC), {"Authorization": "Bearer " + "teacher" * 4}
    service.post_lines("clinic", [{"evidence": CASE}])
    service.wait_for("clinic", learned=1)
    learner.learn_one(CASE)
    service.headers = {"Authorization": "Bearer " + "reader" * 4}

    def ask(route, **fields):
        return service.request(f"/models/clinic/{route}", {"evidence": CASE} | fields)

    replies = [ask("joint", nodes=NODES), ask("most-probable", k=2, do=DO), ask("intervene", nodes=NODES, do=DO)]
    assert [it.json for it in replies] == expected(learner)
    for reply, status, message in [
        (ask("joint"), 400, "`nodes` is missing"),
        (ask("most-probable", node=["flu"]), 400, "Did you mean 'nodes'"),
        (ask("most-probable", k="2"), 400, "`k` is '2'"),
        (ask("most-probable?k=2"), 400, "Put the question in the body"),
        (ask("joint", nodes=["flue"]), 422, "Did you mean 'flu'"),
        (ask("intervene", do={"fever": "mild"}), 422, "seen after the intervention"),
        (service.request("/models/clinic/joint", b"{"), 400, "JSON"),
        (service.request("/models/other/joint", {"evidence": {}}), 404, "unknown model"),
    ]:
        assert reply.status == status and message in reply.json["error"]
