"""The entry point, and its exit status: 0 done, 2 bad input or options, 1 anything else."""

import atexit
import gc
import io
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from bcc_spark import InputError
from bcc_spark.cli import commands
from bcc_spark.cli.console import showing_progress
from bcc_spark.cli.parser import parse
from bcc_spark.core.errors import printable
from bcc_spark.core.spark_defaults import running_session


def _fail(message: object, status: int) -> int:
    """Print an error safely, since messages from Spark or the system may quote raw data."""
    lines = map(printable, str(message).replace("\t", "  ").split("\n"))
    print("bcc-spark: error:", "\n".join(lines), file=sys.stderr)
    return status


@contextmanager
def _stopping_spark() -> Iterator[None]:
    """Stop the session if the call started one. A notebook's or a platform's own stays."""
    was_running = running_session()
    try:
        yield
    finally:
        with suppress(Exception):  # The JVM may be gone already.
            if not was_running and (spark := running_session()):
                spark.stop()


def status_of(action: Callable[[], str], verbose: bool = False) -> int:
    """Do something and print its result. An error that is not the input's fault gives status 1."""
    try:
        with showing_progress(verbose), _stopping_spark():
            text = action()
    except InputError as error:
        return _fail(error, 2)
    except OSError as error:
        return _fail(error, 1)
    except Exception:
        lines = traceback.format_exc().split("\n")
        return _fail(
            "\n".join(line for line in lines if verbose or not line.startswith("\tat ")), 1
        )
    if text:
        print(text)
    return 0


# Collecting Numba's many objects, in mid-run and at exit, would take a tenth of a small run.
gc.freeze()
atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = vars(parse(argv))
        command, verbose = getattr(commands, arguments.pop("command")), arguments.pop("verbose")
        return status_of(partial(command, **arguments), verbose)
    except InputError as error:
        return _fail(error, 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 1)
