"""The flags, and the TOML file that supplies their defaults."""

import argparse
import difflib
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from bcc_spark import __version__
from bcc_spark.errors import InputError, listing, quote
from bcc_spark.options import BATCH_EDGES, CHOICES, Options
from bcc_spark.reading.forms import FORMATS, OUTPUT_FORMATS

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_SWITCH = argparse.BooleanOptionalAction
_INPUT = "a file, folder, glob or URI (delimited text, Parquet, ORC, JSON Lines), or table:NAME"


class _Parser(argparse.ArgumentParser):
    """Without abbreviations, which a later flag could make ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_pairs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help=f"the pairs: {_INPUT}")
    add = parser.add_argument_group("columns and cost").add_argument
    add("--left", metavar="COL", help="the left ids: a name, or a position from 1")
    add("--right", metavar="COL", help="the right ids; two columns need neither flag")
    add("--score", metavar="COL", help="a score for each pair (default: every pair scores 1)")
    add("--threshold", metavar="T", type=float, help="edges score above this (default: 0.5)")
    add("--missing", choices=CHOICES["missing"], help="unlisted pairs (default: apart)")
    add = parser.add_argument_group("the form of INPUT (default: detected)").add_argument
    add("--format", choices=FORMATS)
    add("--delimiter", metavar="TEXT", help="such as ';', tab or space")
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16 or cp1252")
    add("--header", action=_SWITCH, help="whether a row names the columns")
    add("--on-bad-rows", choices=CHOICES["on_bad_rows"], help="(default: fail)")
    parser.set_defaults(threshold=0.5, missing=Options.missing, on_bad_rows=Options.on_bad_rows)


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    _add_pairs(parser)
    parser.add_argument("output", metavar="OUTPUT", help="the folder for the result")
    add = parser.add_argument_group("clustering").add_argument
    add("--effort", choices=CHOICES["effort"], default=Options.effort, help="(default: normal)")
    add("--seed", metavar="N", type=int, default=Options.seed, help="(default: 0)")
    add("--certify", action=_SWITCH, default=False, help="prove a lower bound on the cost")
    add("--previous", metavar="OUTPUT", help="an earlier result, whose cluster ids carry over")
    add("--left-nodes", metavar="INPUT", help="left ids to include even if they have no pair")
    add("--right-nodes", metavar="INPUT", help="the same for right ids")
    batch = f"the most pairs that one process solves at once (default: {BATCH_EDGES:,})"
    add("--batch-edges", metavar="N", type=int, default=BATCH_EDGES, help=batch)
    add("--plan", choices=CHOICES["plan"], default=Options.plan, help="(default: auto)")
    add = parser.add_argument_group("output").add_argument
    add("--output-format", choices=OUTPUT_FORMATS, default="parquet", help="(default: parquet)")
    add("--exact-csv", action=_SWITCH, default=False, help="do not escape spreadsheet formulas")
    add("--overwrite", action=_SWITCH, default=False, help="replace an earlier result")
    add("--config", metavar="FILE", help="a TOML file with defaults for these flags")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_pairs(parser)
    clustering = "a result, or a table with the columns side, id and cluster_id"
    parser.add_argument("clustering", metavar="CLUSTERING", help=clustering)
    parser.add_argument(
        "--truth", metavar="INPUT", help="the true matches, for precision and recall"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def _add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="OUTPUT", help="a result of bcc-spark cluster")
    parser.add_argument("--input", metavar="INPUT", help="where its pairs are now, if they moved")


def _add_explain(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    parser.add_argument("id", metavar="ID", help="the node")
    parser.add_argument("--side", choices=("left", "right"), help="(default: wherever ID occurs)")
    parser.add_argument("--limit", metavar="N", type=int, default=10, help="entries in each list")
    parser.add_argument("--json", action="store_true", help="print JSON")


def _add_report(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    page = "the page to write (default: report.html)"
    parser.add_argument("page", metavar="FILE", nargs="?", default="report.html", help=page)


_COMMANDS = {
    "cluster": (_add_cluster, "find the bicliques that disagree with the fewest pairs"),
    "evaluate": (_add_evaluate, "the cost and accuracy of any clustering"),
    "explain": (_add_explain, "why a node is in its cluster"),
    "report": (_add_report, "one HTML page about a result"),
}


def _check_setting(name: str, value: object, flag: argparse.Action) -> None:
    kinds: dict[object, tuple[str, tuple[type, ...]]] = {
        int: ("a whole number", (int,)),
        float: ("a number", (int, float)),
        None: ("text", (str, int) if flag.metavar == "COL" else (str,)),
    }
    wanted, types = ("true or false", (bool,)) if flag.nargs == 0 else kinds[flag.type]
    if type(value) not in types:
        raise InputError(f"the setting {name} must be {wanted}, not {quote(value)}")
    if flag.choices and value not in flag.choices:
        raise InputError(f"the setting {name} must be one of {listing(flag.choices)}")


def _settings(path: str, parser: argparse.ArgumentParser) -> dict[str, object]:
    try:
        with open(path, encoding="utf-8-sig") as file:
            written = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the settings in {path}: {error}") from None
    flags = {flag.dest: flag for flag in parser._actions if flag.option_strings}
    del flags["help"], flags["config"]
    settings = {}
    for name, value in written.items():
        if (flag := flags.get(name.replace("-", "_"))) is None:
            near = difflib.get_close_matches(name, flags, n=1)
            hint = f". Did you mean {quote(near[0])}?" if near else ""
            raise InputError(f"{path} has the unknown setting {quote(name)}{hint}")
        _check_setting(name, value, flag)
        settings[flag.dest] = str(value) if flag.metavar == "COL" else value
    return settings


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="bcc-spark", description="Bipartite correlation clustering on Spark.")
    parser.add_argument("--version", action="version", version=f"bcc-spark {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (add_flags, purpose) in _COMMANDS.items():
        add_flags(command := commands.add_parser(name, help=purpose, description=purpose))
        work = "a folder for work files, which all executors reach"
        command.add_argument("--work-dir", metavar="DIR", help=work)
        command.add_argument("--verbose", action="store_true", help="show Spark's own messages")
    arguments = parser.parse_args(argv)
    if getattr(arguments, "config", None) is None:
        return arguments
    cluster = commands.choices["cluster"]
    cluster.set_defaults(**_settings(arguments.config, cluster))
    return parser.parse_args(argv)
