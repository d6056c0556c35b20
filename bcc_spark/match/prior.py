"""What a match looks like before any answer. Answers then move the model away from this.

The weights were chosen on labelled tables and logs; docs/performance.md says on which.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.learn.model import MATCHING_VERSION, Model, Prior
from bcc_spark.learn.standing import UNIT
from bcc_spark.match.survey import Survey


class _Start(NamedTuple):
    constant: float
    weights: dict[str, float]


#: Alike, in more than a word or two, and with no number or field against it.
_ONE_TABLE = _Start(
    1.0,
    {"cosine": 1, "behind_least": -0.2, "behind_most": -0.3, "contrast_least": 0.25}
    | {"scant": -1.1, "one_word": -2, "unshared": -0.3, "digits_contained": 0.15}
    | {"digits_clash": -1, "fields_different": -0.25, "fields_mistyped": 0.6},
)
#: The best pair of both its ends, by what the tables themselves teach, and well ahead of the next.
_TWO_TABLES = _Start(
    -3.0, {"taught": 2, "taught_behind": -1.5, "taught_lead_least": 1.5, "taught_lead_most": 0.5}
)
#: The pair stands out at both ends, and shares more than chance would give.
_LINKS = _Start(
    -4.0,
    {"contrast_least": 1.7, "lead_least": 0.75, "lead_most": 0.2, "behind_most": -1.5}
    | {"rank_most": -0.2, "rivals_least": -0.3, "rivals_most": -1}
    | {"scant": -3, "beyond_chance": 0.15, "rarest": 0.2, "unshared": -0.2},
)
#: Among a few links, ties are common and little is beyond chance. So likeness itself counts too.
_FEW_LINKS = _Start(
    -2.25,
    {"cosine": 0.35, "contrast_least": 1.2, "lead_least": 0.5, "lead_most": 0.15}
    | {"behind_most": -1.1, "rank_most": -0.15, "rivals_least": -0.2, "rivals_most": -0.65}
    | {"scant": -2.3, "beyond_chance": 0.1, "rarest": 0.15, "unshared": -0.25},
)
#: How strongly each weight is held to that. Those of one field or word start at 0, and are freer.
_HOLD_CONSTANT, _HOLD, _HOLD_OWN = 0.1, 1.0, 0.5


def _start_for(survey: Survey) -> _Start:
    if survey.sides > 1:
        return _TWO_TABLES
    if survey.plan.fields:
        return _ONE_TABLE
    return _FEW_LINKS if survey.traits.has_few_words else _LINKS


def first_model(survey: Survey, names: Sequence[str]) -> Model:
    constant, known = _start_for(survey)
    return Model(None, constant, {name: known.get(name, 0) for name in names}, MATCHING_VERSION)


def prior_near(model: Model, examples: pa.Table) -> Prior:
    """Features count from their mean over the examples, so the constant is free to move."""
    names, weights = [*model.weights], np.array([*model.weights.values()], float)
    centre = np.array(
        [examples[name].to_numpy().sum() / UNIT / max(1, len(examples)) for name in names]
    )
    hold = [_HOLD_CONSTANT, *(_HOLD_OWN if ":" in name else _HOLD for name in names)]
    return Prior(
        names, np.append(model.constant + weights @ centre, weights), np.array(hold), centre
    )
