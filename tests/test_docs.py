"""The commands and code in the docs are run, and their printed output is compared."""

import doctest
import re
import shlex
import shutil

import bcc_spark.api
from tests.support import ROOT


def test_tutorial(spark, monkeypatch):
    monkeypatch.chdir(ROOT)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S)
    exec("\n".join(blocks).replace('read.csv("', f'read.csv("{ROOT}/'), scope := {})
    assert len(scope["duplicates"]) == 4


def test_commands(command, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    text = (ROOT / "README.md").read_text() + (ROOT / "docs" / "proof.md").read_text()
    printed = ""
    for line in re.findall(r"^ *scripts/run (.*)", text, re.M):
        paths = r"(?<= )(?=examples/|out\b|report\.html)"
        printed += command(*shlex.split(re.sub(paths, f"{tmp_path}/", line))).out
    shown = re.findall(r"```text\n(.*?)```", text, re.S)
    assert len(shown) == 2 and all(block in printed for block in shown)
    assert (tmp_path / "report.html").exists()


def test_docstrings():
    assert doctest.testmod(bcc_spark.api) == (0, 3)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            assert anchor in [title.lower().replace(" ", "-") for title in titles], (page, anchor)
