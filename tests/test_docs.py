"""The commands and code in the docs are run, and their printed output is compared."""

import doctest
import importlib
import re
import shlex
import shutil

import pandas as pd
import pytest

import bcc_spark
from bcc_spark.cli.parser import parse
from tests.support import ROOT


@pytest.mark.parametrize(
    "page", ["tutorial.md", "pairs.md", "accuracy.md", "updates.md", "result-page.md"]
)
def test_code(monkeypatch, page):
    monkeypatch.chdir(ROOT)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    exec("\n".join(blocks).replace('"examples/', f'"{ROOT}/examples/'), scope := {})
    assert scope["result"].summary.clusters


def test_commands(command, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    text = (ROOT / "README.md").read_text() + (ROOT / "docs" / "proof.md").read_text()
    printed = ""
    for line in re.findall(r"^ *scripts/run (?!review)(.*)", text, re.M):
        paths = r"(?<= )(?=examples/|shop\b|products\b|report\.html)"
        printed += command(*shlex.split(re.sub(paths, f"{tmp_path}/", line))).out
    shown = re.findall(r"```text\n(.*?)```", text, re.S)
    assert len(shown) == 3 and all(block in printed for block in shown)
    assert (tmp_path / "report.html").exists()


def test_the_tutorial_cleans_a_table_and_a_log(command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples").parent)
    for line in re.findall(
        r"^ +scripts/run (.*)", (ROOT / "docs" / "tutorial.md").read_text(), re.M
    ):
        command(*line.split())
    (file,) = tmp_path.glob("clean/merged/*.csv")
    clean, entities = pd.read_csv(file), pd.read_csv("examples/customers.entities.csv")
    assert clean["size"].sum() == len(entities)
    assert entities["entity"].nunique() <= len(clean) < 0.7 * len(entities)

    log = pd.read_parquet("shop/log")
    assert all(log[side].nunique() < log[f"given_{side}"].nunique() for side in ("user", "item"))


@pytest.mark.parametrize(
    "name",
    [
        "api.asking",
        "api.cleaning",
        "both_sides.result",
        "api.clustering",
        "api.judging",
        "api.updating",
        "result.result",
        "core.summary",
        "core.errors",
    ],
)
def test_docstrings(spark, tmp_path, name):
    names = {"bcc_spark": bcc_spark, "pd": pd, "spark": spark, "folder": tmp_path}
    module = importlib.import_module(f"bcc_spark.{name}")
    failed, tried = doctest.testmod(module, globs=names, optionflags=doctest.ELLIPSIS)
    assert tried and not failed


def test_all_that_is_public_has_an_example():
    public = (getattr(bcc_spark, name) for name in bcc_spark.__all__ if name != "__version__")
    assert all(">>>" in member.__doc__ for member in public)


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "scripts" / "BENCHMARKS.md"]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            anchors = [re.sub(r"[.,]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, (page, anchor)


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs" / "architecture.md").read_text())
    paths = [
        path.as_posix() + ("/" if path.is_dir() else "") for path in ROOT.glob("bcc_spark/**/*")
    ]
    assert named and [name for name in named if not any(f"/{name}" in p for p in paths)] == []


def test_the_reference_says_which_command_takes_which_flag(capsys):
    text = (ROOT / "docs" / "reference.md").read_text().split("## Which command")[1]
    header, _, *rows = (
        line.split("|")[1:-1] for line in text.split("\n## ")[0].splitlines() if "|" in line
    )
    common = {"--help", "--engine", "--work-dir", "--verbose", "--no-header"}
    for at, name in enumerate((cell.strip(" `") for cell in header[1:]), start=1):
        with pytest.raises(SystemExit):
            parse([name, "--help"])
        usage = capsys.readouterr().out.split("\n\n")[0]
        listed = {f for row in rows if row[at].strip() for f in re.findall(r"--[\w-]+", row[0])}
        assert {*re.findall(r"\[(--[\w-]+)", usage)} - common == listed, name
