"""The groups that a question about a result's doubts stands for, in its row and for the eye."""

from collections.abc import Sequence
from itertools import accumulate, takewhile

import numpy as np

from bcc_spark.problem.columns import GROUPS
from bcc_spark.problem.group_links import SEEN_MEMBERS
from bcc_spark.problem.group_verdicts import Node, VerdictRows, keys_of
from bcc_spark.review.describing import OTHERS, Describer, Question
from bcc_spark.review.naming import listed, name_by_fields

Groups = tuple[Sequence[Node], Sequence[Node]]

#: A spreadsheet's cell holds little more. The least central members of a larger group are left out.
_MOST_CHARACTERS = 30_000


def _within_a_cell(group: Sequence[Node], form: VerdictRows) -> Sequence[Node]:
    lengths = accumulate(len(form.cell([node, node])) // 2 + 1 for node in group)
    fitting = sum(1 for _ in takewhile(lambda length: length <= _MOST_CHARACTERS, lengths))
    return group[: max(1, fitting)]


def with_groups(
    describer: Describer, questions: Sequence[Question], groups: Sequence[Groups]
) -> list[Question]:
    """Let each question be about two groups, of which its nodes are the heads."""
    problem = describer.problem
    form = VerdictRows.of(problem.options)
    named = [node for both in groups for group in both for node in group[1:SEEN_MEMBERS]]
    keys = keys_of(named, problem.new_keys()) if named else np.empty(0, np.int64)
    fields = dict(zip(named, describer.showing.own_fields(keys)))

    def further(group: Sequence[Node]) -> tuple[str, str]:
        group = _within_a_cell(group, form)
        names = [name_by_fields(fields[n], n.label) for n in group[1:SEEN_MEMBERS]]
        return listed(names, len(group) - 1), form.cell(group)

    grouped = []
    for question, both in zip(questions, groups):
        is_turned = problem.options.one_table and both[0][0].label != question.names[0]
        others, cells = zip(*map(further, both[::-1] if is_turned else both))
        grouped.append(question._replace(further=dict(zip((*OTHERS, *GROUPS), (*others, *cells)))))
    return grouped
