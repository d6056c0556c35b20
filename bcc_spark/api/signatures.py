"""The signatures of the public functions, put together from the groups of options.

Editors and the type checker see each as the constructor of a dataclass, and ``help`` shows it.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from bcc_spark.core import arguments as group
from bcc_spark.core.arguments import Location

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
#: The arguments that a caller has given, by name.
Given = dict[str, Any]


def takes(
    signature: Callable[Parameters, object],
) -> Callable[[Callable[[Given], Returned]], Callable[Parameters, Returned]]:
    """Give a function that signature. It then gets the arguments that were given, as a dict."""
    expected = inspect.signature(signature)

    def decorate(function: Callable[[Given], Returned]) -> Callable[Parameters, Returned]:
        @functools.wraps(function)
        def public(*positional: Parameters.args, **named: Parameters.kwargs) -> Returned:
            return function(dict(expected.bind(*positional, **named).arguments))

        returned = inspect.signature(function).return_annotation
        vars(public)["__signature__"] = expected.replace(return_annotation=returned)
        return public

    return decorate


@dataclass(frozen=True)
class _Input:
    pairs: Any


@dataclass(frozen=True)
class _Clustering(_Input):
    clustering: Any = None


@dataclass(frozen=True)
class _PreviousResult:
    previous: Any


@dataclass(frozen=True, kw_only=True)
class _ReadingPairs(
    group.WorkFolder,
    group.FileForm,
    group.Running,
    group.Scores,
    group.ExactIds,
    group.NodeColumns,
    group.IdColumns,
):
    """What every function takes that reads pairs."""


@dataclass(frozen=True, kw_only=True)
class _Matching(group.ColumnRules, group.SecondTable, group.MatchedColumns):
    """What makes the pairs from raw rows."""


@dataclass(frozen=True, kw_only=True)
class _Ruling(group.Reviewed, group.ClusterRules):
    """The arguments that set rules on clusters."""


@dataclass(frozen=True, kw_only=True)
class _Storing(group.Overwriting):
    output: Location | None = None


@dataclass(frozen=True, kw_only=True)
class _OnAnyEngine:
    engine: str = "auto"


@dataclass(frozen=True, kw_only=True)
class ClusterLocalArguments(
    group.Updatable,
    group.OutputForm,
    _Storing,
    group.CleanTable,
    group.RecordTables,
    group.FurtherNodes,
    group.RunSettings,
    group.SearchEffort,
    group.Seed,
    _Ruling,
    group.Asking,
    group.Learning,
    group.Cost,
    _ReadingPairs,
    _Matching,
    _Input,
):
    """The arguments of ``cluster_local``."""


@dataclass(frozen=True, kw_only=True)
class ClusterArguments(ClusterLocalArguments):
    """The arguments of ``cluster``."""

    engine: str = "spark"


@dataclass(frozen=True)
class _Log:
    log: Any


@dataclass(frozen=True, kw_only=True)
class CleanArguments(
    _OnAnyEngine,
    group.OutputForm,
    _Storing,
    group.WorkFolder,
    group.FileForm,
    group.Running,
    group.Seed,
    group.ExactIds,
    group.Asking,
    group.EachSide,
    group.IdColumns,
    _Log,
):
    """The arguments of ``clean``."""


@dataclass(frozen=True, kw_only=True)
class EvaluateArguments(
    _OnAnyEngine,
    group.KnownTruth,
    _Ruling,
    group.Learning,
    group.Cost,
    _ReadingPairs,
    _Matching,
    _Clustering,
):
    """The arguments of ``evaluate``."""


@dataclass(frozen=True, kw_only=True)
class TuneArguments(
    _OnAnyEngine, group.KnownTruth, group.SearchEffort, group.Seed, _Ruling, _ReadingPairs, _Input
):
    """The arguments of ``tune``."""


@dataclass(frozen=True, kw_only=True)
class QuestionsArguments(
    _OnAnyEngine, group.Asking, group.RecordTables, group.Seed, _ReadingPairs, _Matching, _Input
):
    """The arguments of ``questions``."""

    answers: Any = None
    count: int | None = None
    audit: bool = False


@dataclass(frozen=True, kw_only=True)
class UpdateArguments(
    group.WorkFolder,
    _Storing,
    group.FileForm,
    group.ExactIds,
    group.RecordTables,
    group.Reviewed,
    group.RowChanges,
    _PreviousResult,
):
    """The arguments of ``update``."""

    engine: str | None = None
