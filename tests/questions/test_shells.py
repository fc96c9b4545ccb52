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
    manual = (ROOT / "docs/questions.md").read_text(encoding="utf-8")
    sessions = re.findall(r"```console\n\$ beliefstream query (.*?)\n(?! )(.*?)```", manual, re.DOTALL)
    assert len(sessions) == manual.count("\n$ ") > 0
    for command, shown in sessions:
        assert query(*shlex.split(command.replace("\\\n", ""))).stdout == shown
