"""The commands that ``review`` and ``questions`` end with, in a form that can be pasted."""

import inspect
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from typing import Any

import bcc_spark
from bcc_spark.core.errors import printable
from bcc_spark.core.purposes import Purpose

_NAME = "bcc-spark"
_NOT_REPEATED = {"output", "ask", "ask_url", "same_means"}


def _program() -> list[str]:
    """Say how a shell reaches this installation, which need not be on its path."""
    installed = shutil.which(_NAME, path=sysconfig.get_path("scripts"))
    on_path = shutil.which(_NAME)
    if installed and on_path and os.path.samefile(installed, on_path):
        return [_NAME]
    if installed is None:
        return [sys.executable, "-m", "bcc_spark"]
    here = os.path.join(os.getcwd(), "")
    return [installed.removeprefix(here) if os.sep in installed.removeprefix(here) else installed]


def _command_line(words: list[str]) -> str:
    """Quote the words for a shell. Control characters are spelt out, to spare the terminal."""
    return printable(subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words))


def _as_path(path: str) -> str:
    return os.path.join(os.curdir, path) if path.startswith("-") else path


def _as_flag(name: str, value: Any) -> list[str]:
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    if isinstance(value, bool):
        return [flag]
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    text = "tab" if (name, text) == ("delimiter", "\t") else text
    return [f"{flag}={text}"] if text.startswith("-") else [flag, text]


def cluster_command(input: str | list[str], answers: str, flags: dict[str, Any]) -> str:
    """Make the command that reads the input as these flags did, and gives the result of Finish."""
    keywords = inspect.signature(bcc_spark.cluster).parameters.keys() - _NOT_REPEATED
    output = _as_path(flags.get("output") or "OUTPUT")
    file = _as_path(answers)
    inputs = map(_as_path, [input] if isinstance(input, str) else input)
    words = [*_program(), "cluster", *inputs, output, "--learn", file, "--overrides", file]
    for name, value in flags.items():
        if name in keywords and (name, value) != ("engine", "auto"):
            words += _as_flag(name, value)
    return _command_line(words)


def next_step(purpose: Purpose, input: str, answers: str, flags: dict[str, Any]) -> tuple[str, str]:
    """Describe what uses the answers: some words, and the command that follows them."""
    if purpose == Purpose.LEARN:
        return "run", cluster_command(input, answers, flags)
    result = _as_path(input)
    file = _as_path(answers)
    if purpose == Purpose.RECLUSTER:
        lead = "add these flags to the command that made the result, since update cannot change it"
        return lead, _command_line(["--overrides", file, "--previous", result, "--overwrite"])
    if purpose == Purpose.AUDIT:
        words = ["evaluate", result, "--labels", file]
        words += _as_flag("input", flags["moved"]) if flags["moved"] else []
    else:
        output = flags.get("output")
        words = ["update", result, _as_path(output or input), "--overrides", file]
        words += ["--overwrite"] if output is None or flags.get("overwrite", False) else []
    for name in ("engine", "work_dir"):
        words += _as_flag(name, flags[name]) if flags.get(name) not in (None, "auto") else []
    return "run", _command_line([*_program(), *words])
