"""The entry point, and its exit status: 0 done, 2 bad input or options, 1 anything else."""

import io
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence

from bcc_spark.cli.parser import parse
from bcc_spark.errors import InputError, printable
from bcc_spark.options import Options, pick
from bcc_spark.reading.forms import Form


def _fail(message: object, status: int) -> int:
    lines = map(printable, str(message).replace("\t", "  ").split("\n"))
    print("bcc-spark: error:", "\n".join(lines), file=sys.stderr)
    return status


def _run(arguments: Namespace) -> int:
    options, form = pick(Options, vars(arguments)), pick(Form, vars(arguments))
    # Imported late, so that --help and mistakes in the flags are answered at once.
    from bcc_spark.cli.console import showing_progress
    from bcc_spark.cli.launch import LaunchError, spark_session

    try:
        with showing_progress(), spark_session(arguments.verbose) as spark:
            from bcc_spark.cli import commands

            text = getattr(commands, arguments.command)(spark, arguments, options, form)
    except InputError:
        raise
    except (LaunchError, OSError) as error:
        return _fail(error, 1)
    except Exception:
        lines = traceback.format_exc().split("\n")
        kept = (line for line in lines if arguments.verbose or not line.startswith("\tat "))
        return _fail("\n".join(kept), 1)
    print(text)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _run(parse(argv))
    except InputError as error:
        return _fail(error, 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 1)
