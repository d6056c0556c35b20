"""The command that ``questions`` and ``review`` end with, in a real shell."""

import json
import shlex
import subprocess

import pandas as pd
import pytest

from bcc_spark import InputError, questions
from tests.support import CASES


def printed(command, *arguments):
    return command("questions", *arguments).out.splitlines()[-1]


def test_it_runs_in_a_shell_that_lacks_bcc_spark(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "/usr/bin:/bin")
    score = "it's 100% $HOME"
    (tmp_path / "-d.csv").write_text(f"user\titem\t{score}\nann\ttea\t0.9\n")
    flags = "--delimiter", "\t", "--score", score, "--seed", 7, "--", "-d.csv", "-a.csv"
    line = printed(command, *flags)
    assert line.isprintable()
    subprocess.run(["sh", "-c", line], check=True, capture_output=True)
    summary = json.loads((tmp_path / "OUTPUT" / "summary.json").read_text())
    assert (summary["options"]["score"], summary["options"]["seed"]) == (score, 7)


def test_no_control_character_reaches_the_terminal(command, csv, tmp_path):
    pairs = csv("pairs", "user,item,p\x1b[2J\nann,tea,0.9\n")
    assert printed(command, pairs, tmp_path / "a.csv", "--score", "p\x1b[2J").isprintable()


@pytest.mark.parametrize("flags", [(), ("--repeats", "max"), ("--repeats", "mean")])
def test_it_has_a_default_that_was_typed_out(command, csv, tmp_path, flags):
    """With --keys, the default is another."""
    events = csv("events", "user,device,p\nann,d1,0.9\nbob,d2,0.2\n")
    flags = "--keys", "user,device", "--score", "p", *flags
    words = shlex.split(printed(command, events, tmp_path / "answers.csv", *flags))
    assert sorted(words[8:]) == sorted(flags)


def test_nobody_is_asked_whether_a_record_is_its_own_key():
    with pytest.raises(InputError, match="one of its own keys"):
        questions(CASES / "erase-0.csv", id="id", keys="email,phone")


@pytest.mark.parametrize("matches", [1, 10])
@pytest.mark.parametrize("seed", range(3))
def test_the_first_round_has_some_of_the_few_clear_matches(seed, matches):
    pairs = pd.read_csv(CASES / "rare-pairs.csv")[10 - matches :]
    asked = questions(pairs, one_table=True, score="score", seed=seed)
    assert (asked["score"] > 0.9).any() and (asked["score"] < 0.5).any()
