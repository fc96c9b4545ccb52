"""The manual's examples run, its links lead somewhere, and its generated page is fresh."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from beliefstream import load
from beliefstream.cli import app
from tests.support import CLINIC, ROOT
from tests.support.networks import bits
from tools import command_reference

INDEX = ROOT / "docs" / "README.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMANDS = typer.main.get_command(app).commands

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def links(page):
    """Each link within the repository, as the path that it leads to and a heading or ''."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def anchors(page):
    prose = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", prose)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def run_script(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-e", "-c", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    return tmp_path


@pytest.mark.parametrize("page", ["README.md", "docs/reference/library.md"])
def test_the_python_example_learns_and_saves(folder, page):
    subprocess.run([sys.executable, "-c", blocks(page, "python")[0]], cwd=folder, check=True)
    assert bits(load(folder / "clinic.learned.yaml")) != bits(load(CLINIC))


def test_the_readmes_commands_run(folder):
    (script,) = (block for block in blocks("README.md", "sh") if "beliefstream init" in block)
    run_script(script, folder)
    assert bits(load(folder / "learned.yaml")) != bits(load(folder / "start.yaml"))
    assert (folder / "report.html").exists()
    assert len((folder / "diagnoses.csv").read_text().splitlines()) > 450


def test_getting_started_runs_from_a_log_to_a_service(folder, start_service):
    *offline, serve, talk, export = blocks("docs/getting-started.md", "sh")
    run_script("".join(offline), folder)

    service = start_service(*shlex.split(serve)[2:], cwd=folder)
    run_script(talk.replace(":6066", f":{service.port}").replace("curl", "curl --fail"), folder)
    service.wait_for("start", learned=501)
    service.stop()

    run_script(export, folder)
    assert bits(load(folder / "served.yaml")) != bits(load(folder / "learned.yaml"))


def test_the_network_in_the_manual_is_the_example(folder):
    (folder / "manual.yaml").write_text(blocks("docs/reference/network-file.md", "yaml")[0])
    assert bits(load(folder / "manual.yaml")) == bits(load(CLINIC))


def test_the_reference_of_commands_is_fresh():
    page = command_reference.PAGE.read_text(encoding="utf-8")
    assert page == command_reference.generate(), "Run: make manual"


def test_the_index_links_every_page():
    linked = {path for path, _ in links(INDEX)}
    assert linked == set(PAGES) - {ROOT / "README.md", INDEX}


@each_page
def test_links_lead_to_files_and_headings(page):
    for path, anchor in links(page):
        assert path.exists(), path
        assert not anchor or anchor in anchors(path), f"{path}#{anchor}"


@each_page
def test_examples_use_only_options_that_their_commands_have(page):
    script = "".join(blocks(page, "sh"))
    for name, rest in re.findall(r"(?m)^beliefstream (\w\S*)([^#\n]*)", script):
        known = {flag for param in COMMANDS[name].params for flag in param.opts}
        assert set(re.findall(r" (--?[a-z][\w-]*)", rest)) <= known, name


def test_pages_that_the_code_names_exist():
    named = set()
    for top in ("pipeline", "benchmarks", "dashboards", "examples", "schemas"):
        for path in (ROOT / top).rglob("*"):
            if path.suffix in (".py", ".yml", ".yaml", ".json", ".ipynb", ".html"):
                named.update(re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8")))
    assert "docs/runbook.md" in named  # released alert rules point there, so it may not move
    assert [page for page in named if not (ROOT / page).exists()] == []
