"""One step of a night, as airflow_dag.py submits it. docs/airflow.md has the settings."""

import importlib.util
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    if importlib.util.find_spec("bcc_spark") is None:  # Run from a checkout, not installed.
        root = str(Path(__file__).resolve().parent.parent)
        sys.path.insert(0, root)
        os.environ["PYTHONPATH"] = os.pathsep.join([root, os.environ.get("PYTHONPATH", "")])

    from bcc_spark.cli.nights import main

    # Databricks takes even sys.exit(0) for a failure.
    if status := main(sys.argv[1:]):
        sys.exit(status)
