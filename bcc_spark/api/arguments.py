"""Arguments as the rest of the package takes them."""

import os
from typing import Any

from bcc_spark.result import LocalResult, Result

Location = str | os.PathLike[str]


def node_frames(result: Result | LocalResult) -> tuple[Any, ...]:
    return (result.nodes,) if result.left is None else (result.left, result.right)


def plain(value: Any) -> Any:
    """A path as text, and a result as its path or its frames of nodes."""
    if isinstance(value, Result):
        return value.path or node_frames(value)
    if isinstance(value, LocalResult):
        return node_frames(value)
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
