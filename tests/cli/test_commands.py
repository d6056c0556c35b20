import fcntl
import json
import logging
import os
import pty
import struct
import subprocess
import sys
import termios

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local
from bcc_spark.cli import commands
from bcc_spark.cli.parser import parse
from tests.support import ROOT, SOUTHERN_WOMEN, labels, stored


def alone(*arguments, **environment):
    command = [sys.executable, "-m", "bcc_spark", *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_csv_and_parquet_give_the_rows_of_cluster_local(command, tmp_path):
    pairs = pd.read_csv(SOUTHERN_WOMEN)
    pairs.to_parquet(tmp_path / "pairs")
    (tmp_path / "women").write_text("Woman\nNo One\n")
    (tmp_path / "events").write_text("E1\nE99\n")
    extra_nodes = {"left_nodes": pd.DataFrame(["No One"]), "right_nodes": pd.DataFrame(["E99"])}
    flags = "--left-nodes", tmp_path / "women", "--right-nodes", tmp_path / "events", "--overwrite"
    for source in (SOUTHERN_WOMEN, tmp_path / "pairs"):
        printed = command("cluster", source, tmp_path / "out", *flags).out
        assert labels(stored(tmp_path / "out")) == labels(cluster_local(pairs, **extra_nodes))
        assert "19 x 15 nodes, 89 edges" in printed and str(tmp_path / "out") in printed


@pytest.mark.parametrize("text", ["", "user,item\n"])
def test_empty_input(command, tmp_path, text):
    (tmp_path / "in").write_text(text)
    command("cluster", tmp_path / "in", tmp_path / "out")
    assert labels(stored(tmp_path / "out")) == {}


def test_evaluate_another_tools_table(command, tmp_path):
    (tmp_path / "pairs").write_text("a,x\nb,x\nb,y\n")
    (tmp_path / "theirs").write_text(
        "side,id,cluster_id\nleft,a,k\nleft,b,k\nright,x,k\nright,y,k\n"
    )
    (tmp_path / "truth").write_text("a,x\n")
    printed = command(
        "evaluate", tmp_path / "pairs", tmp_path / "theirs", "--truth", tmp_path / "truth", "--json"
    )
    assert json.loads(printed.out).items() >= {"cost": 1, "precision": 0.25, "recall": 1}.items()


def test_flags_win_over_the_config_file():
    arguments = parse(
        ["cluster", "a", "b", "--no-certify", "--config", f"{ROOT}/conf/example.toml"]
    )
    assert (arguments.certify, arguments.output_format) == (False, "csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("efort = 'best'", "Did you mean 'effort'"),
        ("seed = '1'", "seed must be a whole number"),
        ("output-format = 'xml'", "must be one of"),
        ("seed =", "cannot read the settings"),
    ],
)
def test_bad_config(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        parse(["cluster", "a", "b", "--config", str(tmp_path / "job.toml")])


def test_help_and_bad_flags_need_no_java(tmp_path):
    for flags, status in (
        (["--help"], 0),
        (["--version"], 0),
        (["cluster", "a", "b", "--batch-edges", 0], 2),
    ):
        ended = alone(*flags, JAVA_HOME=str(tmp_path))
        assert ended.returncode == status and "Java" not in ended.stderr


@pytest.mark.parametrize("version", [None, "1.7.0_80"])
def test_missing_or_old_java_says_what_to_install(tmp_path, version):
    if version:
        (java := tmp_path / "bin" / "java").parent.mkdir()
        java.write_text(f"#!/bin/sh\necho 'java version \"{version}\"' >&2\nexit 1\n")
        java.chmod(0o755)
    ended = alone("cluster", "a", "b", "--engine", "spark", JAVA_HOME=str(tmp_path))
    assert ended.returncode == 1
    assert "Install Java 17" in ended.stderr and "Traceback" not in ended.stderr


@pytest.mark.slow
def test_on_a_terminal_there_is_a_bar_and_no_noise(tmp_path):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [
        sys.executable,
        "-m",
        "bcc_spark",
        "cluster",
        SOUTHERN_WOMEN,
        "out",
        "--engine=spark",
    ]
    ended = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=theirs, check=True)
    shown = os.read(ours, 65536).decode()
    assert "%|" in shown and "\n" not in shown
    assert ended.stdout.startswith(b"Input")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("is_verbose", [False, True])
def test_verbose_shows_sparks_messages_and_stack(command, monkeypatch, is_verbose):
    error = RuntimeError("lost a task\n\tat org.apache.Task.run")

    def fail(**_):
        raise error

    monkeypatch.setattr(commands, "report", fail)
    told = command("report", "out", *["--verbose"] * is_verbose, status=1)
    assert "lost a task" in told.err
    assert ("org.apache.Task" in told.err) == is_verbose
    assert logging.getLogger("bcc_spark.spark").level == (logging.DEBUG if is_verbose else 0)
