"""Real Airflow, from its own virtual environment, through the real spark-submit."""

import json
import os
import sys

import pytest

from tests.integration.tools import SPARK_HOME, need, run
from tests.reference import xxhash64
from tests.support import ROOT, biclique, frame, labels, stored

pytestmark = pytest.mark.slow
AIRFLOW = ROOT / ".venv-airflow" / "bin"
#: ``dag.test()`` does not raise when a task fails, so the states are printed.
DRIVER = """
import datetime, json, sys
from airflow_dag import dag
dag.get_task("cluster").retries, dag.get_task("cluster").retry_delay = 1, datetime.timedelta(0)
run = dag.test(logical_date=datetime.datetime.fromisoformat(sys.argv[1] + "T00:00:00+00:00"))
states = {each.task_id: each.state for each in run.get_task_instances()}
open("states.json", "w").write(json.dumps(states | {"run": run.state}))
"""


def test_nightly_runs(tmp_path):
    need((AIRFLOW / "airflow").exists(), "Airflow in .venv-airflow")
    results = tmp_path / "results"
    settings = {
        "input": f"{tmp_path}/{{date}}.csv",
        "results": str(results),
        "conf": {"spark.pyspark.python": sys.executable, "spark.ui.enabled": "false"},
        "max_largest_cluster": 10,
        "max_moved_share": 0.2,
    }
    variables = {
        "AIRFLOW_HOME": tmp_path / "airflow",
        "AIRFLOW__CORE__DAGS_FOLDER": ROOT / "jobs",
        "AIRFLOW__CORE__LOAD_EXAMPLES": False,
        "AIRFLOW_CONN_BCC_SPARK": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "AIRFLOW_VAR_BCC_SPARK": json.dumps(settings),
        "PYTHONPATH": ROOT / "jobs",
        "PATH": os.pathsep.join([str(SPARK_HOME / "bin"), os.environ["PATH"]]),
        "SPARK_HOME": SPARK_HOME,
    }
    run(AIRFLOW / "airflow", "db", "migrate", **variables)

    def night(day, edges=None):
        date = f"2026-03-0{day}"
        if edges:
            frame(edges).to_csv(tmp_path / f"{date}.csv", index=False)
        log = run(AIRFLOW / "python", "-c", DRIVER, date, cwd=tmp_path, **variables)
        print(log[-6000:])
        return json.loads((tmp_path / "states.json").read_text()), results / date

    passed = dict.fromkeys(("plan", "cluster", "check", "run"), "success")
    states, first = night(1, biclique("abc", "xyz"))
    assert states == passed
    # The node that gave the cluster its id leaves, so only --previous can keep that id.
    old = labels(stored(first))
    stay = [id for id in "abc" if xxhash64(0, "left", id) != old["left", id]]
    states, second = night(2, biclique(stay, "xyz"))
    assert states == passed
    assert labels(stored(second)).items() < old.items()

    states, _ = night(3)  # There is no input.
    assert (states["cluster"], states["run"]) == ("failed", "failed")
    states, _ = night(4, biclique("abcdefgh", "xyz"))
    assert states == passed | {"check": "failed", "run": "failed"}
    states, again = night(4, biclique("abc", "xyz"))
    assert states == passed
    assert stored(again).summary["options"]["previous"] == str(second)
    assert labels(stored(again)) == old
