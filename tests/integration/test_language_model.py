"""``--ask`` against llama.cpp's server, with a model that is too small to answer well."""

import sys
from urllib.error import URLError
from urllib.request import urlopen

import pandas as pd
import pytest

from tests.integration.tools import free_port, need, run, started, wait_until
from tests.support import ROOT

pytestmark = pytest.mark.slow
LLAMA = ROOT / ".venv-llama"
KEY = "dummy-key"


def is_ready(url):
    try:
        return urlopen(f"{url}/health").status == 200
    except URLError:
        return False


@pytest.fixture
def url(tmp_path):
    need((server := LLAMA / "bin" / "llama-server").exists(), "llama.cpp")
    model, port = (
        run(sys.executable, "-m", "scripts.small_model", LLAMA, cwd=ROOT).strip(),
        free_port(),
    )
    flags = (
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--api-key",
        KEY,
        "--threads",
        1,
        "--ctx-size",
        2048,
    )
    with started(tmp_path / "server.log", server, "--model", model, *flags) as process:
        wait_until(lambda: is_ready(f"http://127.0.0.1:{port}"), process)
        yield f"http://127.0.0.1:{port}/v1"


def test_a_real_server_is_asked_once_and_its_nonsense_teaches_nothing(
    url, command, tmp_path, monkeypatch
):
    table, answers = ROOT / "examples" / "customers.records.csv", tmp_path / "answers.csv"
    flags = "--id=id", "--fields=name,address", "--ask", "SmolLM2", "--ask-url", url

    monkeypatch.setenv("OPENAI_API_KEY", "another-key")
    assert (
        "OPENAI_API_KEY"
        in command("questions", table, answers, *flags, "--count", 12, status=2).err
    )

    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    error = command("cluster", table, tmp_path / "out", "--learn", answers, *flags, status=2).err
    assert "its answers are not used" in error and not (tmp_path / "out").exists()
    rows = pd.read_csv(answers)
    assert {*rows["answered_by"]} == {"SmolLM2"} and {*rows["match"]} <= {"yes", "no", "unsure"}
