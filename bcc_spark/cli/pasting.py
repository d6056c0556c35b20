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
from bcc_spark.base.flags import is_given
from bcc_spark.base.purposes import Purpose

_NAME = "bcc-spark"


def _program() -> list[str]:
    """How a shell reaches this installation, which need not be on its path."""
    own, on_path = shutil.which(_NAME, path=sysconfig.get_path("scripts")), shutil.which(_NAME)
    if own and on_path and os.path.samefile(own, on_path):
        return [_NAME]
    if own is None:
        return [sys.executable, "-m", "bcc_spark"]
    here = os.path.join(os.getcwd(), "")
    return [own.removeprefix(here) if os.sep in own.removeprefix(here) else own]


def _quoted(word: str) -> str:
    """Control characters must reach the command, but not the terminal."""
    if os.name == "nt":
        return subprocess.list2cmdline([word])
    if word.isprintable():
        return shlex.quote(word)
    spelt = "".join(
        char
        if char.isprintable() and char not in "%\\'-!"
        else "".join(f"\\{byte:03o}" for byte in os.fsencode(char))
        for char in word
    )
    # A substitution drops line breaks at its end, which only this newer form keeps.
    return f"$'{spelt}'" if word.endswith("\n") else f"\"$(printf '{spelt}')\""


def _as_path(path: str) -> str:
    return os.path.join(os.curdir, path) if path.startswith("-") else path


def _as_flag(name: str, value: Any) -> list[str]:
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    if isinstance(value, bool):
        return [flag]
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    text = "tab" if (name, text) == ("delimiter", "\t") else text
    return [f"{flag}={text}"] if text.startswith("-") else [flag, text]


def cluster_command(input: str, answers: str, flags: dict[str, Any]) -> str:
    """The command that reads the input as these flags did, and gives the result of Finish."""
    parameters = inspect.signature(bcc_spark.cluster).parameters
    defaults = {name: each.default for name, each in parameters.items()} | {"engine": "auto"}
    output = _as_path(flags.get("output") or "OUTPUT")
    del defaults["output"]
    words = [*_program(), "cluster", _as_path(input), output]
    words += ["--learn", _as_path(answers), "--overrides", _as_path(answers)]
    for name, value in flags.items():
        # Some defaults hang on other flags, so the same value counts if it was typed out.
        if name in defaults and (value, is_given(value)) != (
            defaults[name],
            is_given(defaults[name]),
        ):
            words += _as_flag(name, value)
    return " ".join(map(_quoted, words))


def next_step(purpose: Purpose, input: str, answers: str, flags: dict[str, Any]) -> tuple[str, str]:
    """What uses the answers: some words, and the command that follows them."""
    if purpose == Purpose.LEARN:
        return "run", cluster_command(input, answers, flags)
    result, file = _as_path(input), _as_path(answers)
    if purpose == Purpose.RECLUSTER:
        lead = "add these flags to the command that made the result, since update cannot change it"
        return lead, " ".join(
            map(_quoted, ["--overrides", file, "--previous", result, "--overwrite"])
        )
    if purpose == Purpose.AUDIT:
        words = ["evaluate", result, "--labels", file]
        words += _as_flag("input", flags["moved"]) if flags["moved"] else []
    else:
        output = flags.get("output")
        words = ["update", result, _as_path(output or input), "--overrides", file]
        words += ["--overwrite"] * (output is None or flags["overwrite"])
    for name in ("engine", "work_dir"):
        words += _as_flag(name, flags[name]) if flags[name] not in (None, "auto") else []
    return "run", " ".join(map(_quoted, [*_program(), *words]))
