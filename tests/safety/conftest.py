import os
import shutil

import pytest

from tests.support import CASES

BASE = (
    "cluster base.csv o --id id --fields name,email,town --prefer updated "
    "--merge first,spend:sum --updatable"
)


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    """Runs a command line in a folder that holds the inputs which release 0.4 got wrong."""
    monkeypatch.chdir(shutil.copytree(CASES / "unsafe", tmp_path / "cases"))

    def run_line(line, status=0):
        words = line.split()
        for at, word in enumerate(words):  # Spark's JVM stays in the folder that it started in.
            if "spark" in words and (at in (1, 2) or os.path.exists(word)):
                words[at] = os.path.abspath(word)
        return command(*words, status=status)

    return run_line


@pytest.fixture
def update(run):
    """Makes the result ``o`` of base.csv, and updates it in place with these flags."""
    run(BASE)
    return lambda flags, status=0: run(f"update o o --overwrite {flags}", status)
