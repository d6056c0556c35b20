"""The flags, and the TOML file that supplies their defaults.

A command has a flag for each keyword of its public function; ``arguments.py`` describes them.
"""

import argparse
import difflib
import inspect
import pathlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, NoReturn

import bcc_spark
from bcc_spark import InputError, __version__
from bcc_spark.core.arguments import GROUPS, EachSide
from bcc_spark.core.errors import refusing
from bcc_spark.core.flags import Flag, word_or_number
from bcc_spark.core.job import ENGINES

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_INPUT = (
    "a file, folder, glob or URI (text, xlsx, Parquet, ORC, JSON, Delta, Iceberg), or table:NAME"
)
_SOURCES = ". Several are sources, each named after its file or as in crm=PATH"


class _ArgumentParser(argparse.ArgumentParser):
    """A parser that raises ``InputError``, and takes no abbreviations, which a later flag could
    make ambiguous.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_moved(parser: argparse.ArgumentParser, name: str) -> None:
    moved = "where the result's pairs are now, if they moved"
    parser.add_argument("--input", dest=name, metavar="INPUT", help=moved)


def _add_options(
    parser: argparse.ArgumentParser,
    function: Callable[..., object],
    takes_result: bool = False,
    takes_sources: bool = False,
) -> None:
    kinds = f"{'a result; or ' * takes_result}pairs, records or a log"
    about = f"{kinds}: {_INPUT}{_SOURCES * takes_sources}"
    parser.add_argument("input", metavar="INPUT", nargs="+" if takes_sources else None, help=about)
    if takes_result:
        _add_moved(parser, "moved")
    _add_flags(parser, _keywords(function))
    _add_config(parser)


def _add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", metavar="FILE", help="a TOML file with defaults for these flags"
    )


def _keywords(function: Callable[..., object]) -> set[str]:
    return {*inspect.signature(function).parameters}


def _flag_settings(flag: Flag, default: object) -> dict[str, Any]:
    """Say to argparse what an option takes."""
    if flag.kind is bool:
        return {"action": argparse.BooleanOptionalAction, "help": flag.help}
    if flag.kind is list:
        return {"action": "append", "metavar": flag.metavar, "help": flag.help}
    help = flag.help if default is None else f"{flag.help} (default: {default})"
    return {"type": flag.kind, "metavar": flag.metavar, "choices": flag.choices, "help": help}


def _add_flags(
    parser: argparse.ArgumentParser, keywords: set[str], groups: Sequence[Any] = GROUPS
) -> None:
    """Add the flags of these options. One that is not given is left out of the arguments."""
    sections = {}
    for group in groups:
        for option in fields(group):
            if option.name not in keywords:
                continue
            if group.heading not in sections:
                sections[group.heading] = parser.add_argument_group(group.heading)
            sections[group.heading].add_argument(
                f"--{option.name.replace('_', '-')}",
                default=argparse.SUPPRESS,
                **_flag_settings(option.metadata["flag"], option.default),
            )


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", dest="as_json", action="store_true", help="print JSON")


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    _add_options(parser, bcc_spark.cluster, takes_sources=True)
    parser.add_argument("output", metavar="OUTPUT", help="the folder for the result, or table:NAME")


def _add_clean(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help=f"a row for each event: {_INPUT}")
    parser.add_argument("output", metavar="OUTPUT", help="the folder for left, right and log")
    of_the_sides = {option.name for option in fields(EachSide)}
    _add_flags(parser, of_the_sides, [EachSide])
    _add_flags(parser, _keywords(bcc_spark.clean) - of_the_sides)
    _add_config(parser)


def _add_update(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("previous", metavar="PREVIOUS", help="a result that was made with --updatable")
    add("output", metavar="OUTPUT", help="as for cluster; it may be PREVIOUS, with --overwrite")
    _add_flags(parser, _keywords(bcc_spark.update) - {"previous"})


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_options(parser, bcc_spark.evaluate, takes_result=True)
    clustering = (
        "unless INPUT is a result: one, or a table of id, cluster_id, and side or source where "
        "there is one"
    )
    # With nargs="?", argparse would not find it after a flag.
    parser.add_argument("clustering", metavar="[CLUSTERING]", help=clustering).required = False
    _add_json(parser)


def _add_tune(parser: argparse.ArgumentParser) -> None:
    _add_options(parser, bcc_spark.tune)
    _add_json(parser)


def _add_answers(parser: argparse.ArgumentParser, are_needed: bool = True) -> None:
    _add_options(parser, bcc_spark.questions, takes_result=True, takes_sources=True)
    audit = "draw pairs of a result at random, to measure its accuracy"
    parser.add_argument("--audit", action="store_true", help=audit)
    about = "a CSV or xlsx file, which is made or added to"
    if are_needed:
        parser.add_argument("answers", metavar="ANSWERS", help=about)
    else:
        about += ". Without it, the page shows the result that INPUT names"
        parser.add_argument("answers", metavar="[ANSWERS]", help=about).required = False


def _add_questions(parser: argparse.ArgumentParser) -> None:
    _add_answers(parser)
    parser.add_argument(
        "--count",
        metavar="N",
        type=int,
        help="how many (default: 20; of a result, 50; with --audit, 200)",
    )


def _add_review(parser: argparse.ArgumentParser) -> None:
    _add_answers(parser, are_needed=False)
    parser.add_argument("--output", metavar="OUTPUT", help="where Finish writes the result")
    _add_flags(parser, {"threshold", "unique", "max_size", "prefer", "merge"})
    _add_flags(parser, {"output_format", "overwrite", "updatable"})
    parser.add_argument("--port", metavar="N", type=int, default=0, help="(default: any free one)")


def _add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="OUTPUT", help="a result of bcc-spark cluster")
    _add_moved(parser, "input")
    _add_flags(parser, {"work_dir"})


def _add_explain(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    parser.add_argument("id", metavar="ID", help="the node")
    other = "a second node: why the two are together, or apart"
    parser.add_argument("other", metavar="OTHER", nargs="?", help=other)
    parser.add_argument("--side", choices=("left", "right"), help="(default: wherever ID occurs)")
    parser.add_argument("--source", metavar="NAME", help="(default: wherever ID occurs)")
    parser.add_argument("--limit", metavar="N", type=int, default=10, help="entries in each list")
    _add_json(parser)


def _add_report(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    page = "the page to write (default: report.html)"
    parser.add_argument("page", metavar="FILE", nargs="?", default="report.html", help=page)
    parser.add_argument("--audit", metavar="FILE", help="an answered audit, to show the accuracy")


def _add_lookup(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="OUTPUT", help="a result of --fields or --links")
    parser.add_argument("rows", metavar="INPUT", help=f"the rows to look up: {_INPUT}")
    _add_flags(parser, {"work_dir"})


_COMMANDS = {
    "cluster": (_add_cluster, "find the clusters that disagree with the fewest pairs"),
    "clean": (_add_clean, "find the duplicates on both sides of a log, and rewrite it"),
    "update": (_add_update, "change a result's pairs, and search only around the change"),
    "review": (
        _add_review,
        "a page to teach a model on; or to search, mend, audit and download a result",
    ),
    "questions": (_add_questions, "its questions, for a spreadsheet"),
    "evaluate": (_add_evaluate, "the cost and accuracy of any clustering"),
    "tune": (_add_tune, "try thresholds and scores for unlisted pairs"),
    "explain": (_add_explain, "why a node is in its cluster, or two are together or apart"),
    "lookup": (_add_lookup, "the clusters that further rows would join, as CSV"),
    "report": (_add_report, "one HTML page about a result"),
}


def _check_setting(name: str, value: object, flag: argparse.Action) -> None:
    """Refuse a value in the config file whose type does not suit its flag."""
    texts: tuple[type, ...] = (str, int) if flag.metavar == "COL" else (str,)
    texts = (str, list) if "..." in str(flag.metavar) else texts
    kinds: dict[object, tuple[str, tuple[type, ...]]] = {
        int: ("a whole number", (int,)),
        float: ("a number", (int, float)),
        word_or_number: ("text or a number", (str, int, float)),
    }
    wanted, types = (
        ("true or false", (bool,)) if flag.nargs == 0 else kinds.get(flag.type, ("text", texts))
    )
    if type(value) not in types:
        raise InputError(f"the setting {name} must be {wanted}, not {value!r}")
    if flag.choices and value not in flag.choices:
        raise InputError(f"the setting {name} must be one of {', '.join(map(repr, flag.choices))}")


def _flags(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    flags = (flag for flag in parser._actions if flag.option_strings)
    return {
        flag.dest: flag
        for flag in flags
        if flag.dest not in ("help", "config", "as_json", "output", "moved", "audit")
    }


def _settings(path: str, parsers: Mapping[str, argparse.ArgumentParser]) -> dict[str, object]:
    """Read a config file.

    One may serve all commands, so a setting is unknown only if none has it.
    """
    with refusing(f"cannot read the settings in {path}", OSError, ValueError):
        written = tomllib.loads(pathlib.Path(path).read_text("utf-8-sig"))
    flags = {name: flag for parser in parsers.values() for name, flag in _flags(parser).items()}
    settings = {}
    for name, value in written.items():
        flag = flags.get(name.replace("-", "_"))
        if flag is None:
            near = difflib.get_close_matches(name, flags, n=1)
            hint = f". Did you mean {near[0]!r}?" if near else ""
            raise InputError(f"{path} has the unknown setting {name!r}{hint}")
        _check_setting(name, value, flag)
        settings[flag.dest] = value
    return settings


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line. Its flags win over those of its config file."""
    parser = _ArgumentParser(
        prog="bcc-spark", description="Correlation clustering, on one machine or on Spark."
    )
    parser.add_argument("--version", action="version", version=f"bcc-spark {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (add_flags, purpose) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        add_flags(command)
        engine = "local needs no Java, and solves one batch (default: auto, Spark only if needed)"
        command.add_argument("--engine", choices=ENGINES, default="auto", help=engine)
        command.add_argument("--verbose", action="store_true", help="show Spark's own messages")
    arguments = parser.parse_args(argv)
    config = getattr(arguments, "config", None)
    if config is not None:
        parsers = {
            name: commands.choices[name]
            for name in ("clean", "cluster", "evaluate", "tune", "review", "questions")
        }
        settings = _settings(config, parsers)
        chosen = parsers[arguments.command]
        chosen.set_defaults(**{name: settings[name] for name in settings.keys() & _flags(chosen)})
        arguments = parser.parse_args(argv)
    vars(arguments).pop("config", None)
    if isinstance(inputs := getattr(arguments, "input", None), list) and len(inputs) == 1:
        arguments.input = inputs[0]
    return arguments
