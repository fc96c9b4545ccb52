"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from beliefstream import load
from tests.support import CLINIC, ROOT
from tests.support.networks import bits

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    return tmp_path


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_python_example_learns_and_saves(folder, page):
    subprocess.run([sys.executable, "-c", blocks(page, "python")[0]], cwd=folder, check=True)
    assert bits(load(folder / "clinic.learned.yaml")) != bits(load(CLINIC))


def test_the_readmes_commands_run(folder):
    from_log, simulating = (
        block for block in blocks("README.md", "sh") if re.match("beliefstream (init|simulate)", block)
    )
    script = simulating + from_log
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-e", "-c", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)
    assert bits(load(folder / "learned.yaml")) != bits(load(folder / "start.yaml"))
    assert (folder / "report.html").exists() and len((folder / "diagnoses.csv").read_text().splitlines()) > 450


def test_the_readme_links_every_page():
    assert set(re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text())) == {page.name for page in PAGES[1:]}


def test_the_network_in_the_manual_is_the_example(folder):
    (folder / "manual.yaml").write_text(blocks("docs/network-file.md", "yaml")[0])
    assert bits(load(folder / "manual.yaml")) == bits(load(CLINIC))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert heading in [re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings], target
