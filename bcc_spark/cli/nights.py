"""The entry point of ``jobs/night.py``, which the Airflow DAG submits."""

import argparse
from collections.abc import Sequence
from datetime import date
from functools import partial
from typing import Any

from bcc_spark.cli.main import status_of
from bcc_spark.cli.parser import parse
from bcc_spark.nightly.steps import take_step


def _arguments(words: Sequence[str]) -> dict[str, Any]:
    given = vars(parse(words))
    return {name: given[name] for name in given.keys() - {"command", "verbose"}}


def main(argv: Sequence[str]) -> int:
    """Take one step of a night, and return the exit status."""
    parser = argparse.ArgumentParser(prog="night.py")
    parser.add_argument("step", choices=("run", "check"))
    parser.add_argument("written", metavar="SETTINGS", help="the DAG's variable, as JSON")
    parser.add_argument("day", metavar="DATE", type=date.fromisoformat)
    parser.add_argument("finished_day", metavar="FINISHED_DAY", type=date.fromisoformat)
    return status_of(partial(take_step, **vars(parser.parse_args(argv)), parse=_arguments))
