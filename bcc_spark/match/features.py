"""The features of a pair of records: what each means, how it is computed, and where it starts.

A model weighs them. Answers move its weights away from their ``start``, which was chosen on
labelled tables and logs. Each feature is scaled to vary by about 1. To add a comparison, add an
entry to ``FEATURES``. Stored models know features by name, so an entry may never change its values.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from bcc_spark.core.jit import Array
from bcc_spark.learn.model import BY_LINKS
from bcc_spark.match.evidence import FieldEvidence, PairEvidence, RivalEvidence, WordEvidence
from bcc_spark.match.kernel.findings import FieldFinding
from bcc_spark.match.records import NEIGHBOURS

#: A difference of two cosines counts in these steps.
_STEP = 0.15
#: From this cosine on two values are equal, and below that they are different.
_EQUAL, _DIFFERENT = 0.99, 0.3


class Task(Enum):
    """The kinds of matching. Each has starting weights of its own."""

    TABLE = auto()  #: One table with fields.
    LOG = auto()
    THIN_LOG = auto()  #: Most nodes have few links, so ties are common.
    TWO_TABLES = auto()
    SELF_TRAINING = auto()  #: The regression of ``self_training``, which two tables begin with.


TABLE, LOG, THIN_LOG, TWO_TABLES, SELF_TRAINING = Task


@dataclass(frozen=True)
class Feature:
    """One number about each pair of records."""

    name: str
    meaning: str
    #: From the evidence to the number for each pair; or to None, where the feature does not apply.
    compute: Callable[[Any], Array | None]
    start: Mapping[Task, float] = field(default_factory=dict)  #: The weight, where that is not 0.
    #: What ``compute`` gets. Each field has a column ``name:FIELD``, and so has each word.
    evidence: type = PairEvidence
    #: It tells how a pair ranks among its records' other pairs, which self-training must not see.
    is_standing: bool = False
    is_fitted: bool = True  #: If not, answers leave its weight as it starts.

    @property
    def penalty(self) -> float:
        """The L2 penalty for leaving its start. The weight of one field or word is freer."""
        return 0.5 if self.evidence in (FieldEvidence, WordEvidence) else 1.0


def _log_odds(pair: PairEvidence) -> Array:
    cosine = pair.cosine.clip(0.01, 0.99)
    return np.asarray(np.log(cosine / (1 - cosine)) / 2)


def _at_both_ends(
    name: str,
    meaning: str,
    compute: Callable[[Any], Array],
    least: Mapping[Task, float],
    most: Mapping[Task, float],
) -> list[Feature]:
    """Make two features of a pair's standing. Its ends have no order, so they are sorted."""

    def feature(suffix: str, choose: Callable[..., Array], start: Mapping[Task, float]) -> Feature:
        return Feature(
            f"{name}_{suffix}",
            f"{meaning}, at the end where that is {suffix}",
            lambda pair: choose(*map(compute, pair.standings)),
            start,
            is_standing=True,
        )

    return [feature("least", np.minimum, least), feature("most", np.maximum, most)]


def _shortfall(pair: PairEvidence) -> Array:
    return np.asarray(4 * (1 - pair.words.beyond / pair.identifying / 1.5).clip(0))


def _digits_contained(pair: PairEvidence) -> Array:
    fewer = pair.least_with_digits
    return np.asarray(2 * (2 * pair.words.with_digits - fewer) / (fewer + 1))


def _field_equal(field: FieldEvidence) -> Array | None:
    if field.is_the_only_one:
        return None
    weight = field.information
    return np.asarray(2 * weight * (field.cosine > _EQUAL) / (weight + field.identifying / 4))


def _fields_alike(pair: PairEvidence) -> Array:
    alike = pair.sum_of_fields(lambda field: field.information * field.cosine)
    compared = pair.sum_of_fields(lambda field: field.information)
    return np.asarray(4 * alike / (compared + 1e-6))


def _in_fields(is_counted: Callable[[FieldEvidence], Array]) -> Callable[[PairEvidence], Array]:
    """Make the feature that adds up the information in the fields of some kind."""
    return lambda pair: pair.scaled(
        pair.sum_of_fields(lambda field: field.information * is_counted(field))
    )


def _fields_one_sided(pair: PairEvidence) -> Array:
    lone = pair.sum_of_fields(lambda field: field.most_information * (field.information == 0))
    return pair.scaled(lone)


def _fields_worst(pair: PairEvidence) -> Array:
    against = [field.information * (1 - field.cosine) for field in pair.fields]
    return np.asarray(2 * np.max(against, axis=0, initial=0) / pair.identifying)


def _unconfirmed(pair: PairEvidence) -> Array:
    lacking = (1 - 2 * pair.second_best_agreement / pair.identifying).clip(0)
    return np.asarray(2 * lacking * (len(pair.fields) > 1))


def _anonymity(pair: PairEvidence) -> Array | None:
    if not pair.is_of_one_table_with_fields:
        return None
    needed, ramp = 0.85, 0.15  # Both are shares of what identifies one record.
    return np.asarray(4 * ((needed - pair.most_information / pair.identifying) / ramp).clip(0, 1))


ANONYMOUS = Feature(
    "anonymous",
    "Both records say too little to single anybody out, as a first name alone does",
    _anonymity,
    {TABLE: -2.0},
    is_fitted=False,  # Few questions are about such pairs.
)
WORD = Feature(
    "word",
    "Both records have this frequent word, such as the number of a model or the name of a shop",
    lambda word: word.is_shared.astype(np.int16) * np.int16(word.idf),
    evidence=WordEvidence,
)

#: A regression has seen no pairs that are far by its own kind of evidence, and may not join them.
UNLISTED = Feature(
    "unlisted",
    "Only the other kind of evidence brings the two together",
    np.asarray,
    dict.fromkeys((TABLE, LOG, THIN_LOG, TWO_TABLES), -1.5),
    evidence=np.ndarray,
    is_standing=True,
)

FEATURES = [
    Feature(
        "cosine",
        "The cosine of the two records' trigrams and links, weighted by IDF",
        lambda pair: (pair.cosine - 0.5) / _STEP,
        {TABLE: 1, THIN_LOG: 0.35, SELF_TRAINING: 1.0},
    ),
    Feature("log_odds", "The same cosine, stretched near 0 and 1", _log_odds),
    # How the pair stands among the neighbours of its two records.
    Feature(
        "common",
        "The neighbours that the two have in common",
        lambda pair: pair.standings[0].common * 4 / NEIGHBOURS,
        is_standing=True,
    ),
    Feature(
        "copies",
        "The copies of the two, which are rivals too, though no list has them",
        lambda pair: np.log(pair.copies.clip(1, NEIGHBOURS)),
        is_standing=True,
    ),
    *_at_both_ends(
        "behind",
        "How far the pair is behind the record's best",
        lambda end: end.behind / _STEP,
        least={TABLE: -0.2},
        most={TABLE: -0.3, LOG: -1.5, THIN_LOG: -1.1},
    ),
    *_at_both_ends(
        "rank",
        "How many neighbours are more alike",
        lambda end: np.log1p(end.better),
        least={},
        most={LOG: -0.2, THIN_LOG: -0.15},
    ),
    *_at_both_ends(
        "rivals",
        "How many neighbours are about as alike",
        lambda end: np.log(end.rivals.clip(1)),
        least={LOG: -0.3, THIN_LOG: -0.2},
        most={LOG: -1, THIN_LOG: -0.65},
    ),
    *_at_both_ends(
        "lead",
        "The lead over the next neighbour",
        lambda end: np.log1p(end.lead / 0.05),
        least={LOG: 0.75, THIN_LOG: 0.5},
        most={LOG: 0.2, THIN_LOG: 0.15},
    ),
    *_at_both_ends(
        "contrast",
        "How far the pair stands out from the record's more distant neighbours",
        lambda end: end.contrast.clip(-0.3, 0.45) / _STEP,
        least={TABLE: 0.25, LOG: 1.7, THIN_LOG: 1.2},
        most={},
    ),
    # Whole words and links, in whichever field they stand. Their information is their IDF.
    Feature(
        "shared",
        "The information in the words that both have",
        lambda pair: pair.scaled(pair.words.shared),
    ),
    Feature(
        "unshared",
        "The information in the words that only the shorter record has",
        lambda pair: pair.scaled(pair.least_information - pair.words.shared),
        {TABLE: -0.3, LOG: -0.2, THIN_LOG: -0.25},
    ),
    Feature(
        "beyond_chance",
        "The shared information, less what two such long records would share by chance",
        lambda pair: pair.scaled(pair.words.beyond),
        {LOG: 0.15, THIN_LOG: 0.1},
    ),
    Feature(
        "scant",
        "The two share too little to single out one entity",
        _shortfall,
        {TABLE: -1.1, LOG: -3, THIN_LOG: -2.3, SELF_TRAINING: -1.0},
    ),
    Feature(
        "rarest",
        "The information in the rarest shared word",
        lambda pair: 4 * pair.words.rarest / pair.identifying,
        {LOG: 0.2, THIN_LOG: 0.15},
    ),
    Feature(
        "contained",
        "The share of the shorter record that the longer one has too",
        lambda pair: 3 * pair.words.shared / (pair.least_information + 1e-6),
    ),
    Feature(
        "covered",
        "The share of the longer record that the shorter one has too",
        lambda pair: 3 * pair.words.shared / (pair.most_information + 1e-6),
    ),
    Feature(
        "digits_shared",
        "The information in shared words with digits",
        lambda pair: pair.scaled(pair.words.with_digits),
    ),
    Feature(
        "digits_unshared",
        "The information in words with digits that only the record with fewer has",
        lambda pair: pair.scaled(pair.least_with_digits - pair.words.with_digits),
    ),
    Feature(
        "digits_contained",
        "Whether one record's words with digits are among the other's",
        _digits_contained,
        {TABLE: 0.15},
    ),
    Feature(
        "digits_clash",
        "Each has a number that the other lacks, as two models of one product do",
        lambda pair: (
            2 * np.minimum(pair.words.only_first, pair.words.only_second) / pair.identifying
        ),
        {TABLE: -1},
    ),
    # Field by field.
    Feature(
        "alike",
        "The cosine of the two values in this field",
        lambda field: (
            None if field.is_the_only_one else 2 * (field.information > 0) * (field.cosine - 0.5)
        ),
        evidence=FieldEvidence,
    ),
    Feature(
        "equal",
        "The two values are equal, which counts for more if they are rare",
        _field_equal,
        evidence=FieldEvidence,
    ),
    Feature(
        "close",
        "Few records lie between the two numbers or dates",
        lambda field: field.closeness,
        evidence=FieldEvidence,
    ),
    # All fields together, each weighted by its information.
    Feature("fields_alike", "The mean cosine of the fields that both fill", _fields_alike),
    Feature(
        "fields_equal",
        "The information in equal fields",
        _in_fields(lambda field: field.cosine > _EQUAL),
    ),
    Feature(
        "fields_different",
        "The information in fields that differ",
        _in_fields(lambda field: field.cosine < _DIFFERENT),
        {TABLE: -0.25},
    ),
    Feature(
        "fields_mistyped",
        "The information in fields that differ by one typing error",
        _in_fields(lambda field: field.is_typo),
        {TABLE: 0.6},
    ),
    Feature("fields_one_sided", "The information in fields that only one fills", _fields_one_sided),
    Feature("fields_worst", "The field that speaks most against a match", _fields_worst),
    Feature(
        "fields_close",
        "The closeness of all numbers and dates",
        lambda pair: pair.sum_of_fields(lambda field: field.closeness),
    ),
    Feature(
        "fields_unconfirmed",
        "No second field agrees. One alone may be a town, or a street that many share",
        _unconfirmed,
    ),
    Feature(
        "one_word",
        "The two share little, and that in one field",
        lambda pair: _unconfirmed(pair) * _shortfall(pair).clip(max=1),
        {TABLE: -2},
    ),
    ANONYMOUS,
    # Word by word, for pairs that are alike enough.
    Feature(
        "nothing_differs",
        "No field has a word on each side that the other record lacks",
        lambda pair: 2.0 * pair.findings.nothing_differs,
    ),
    Feature(
        "other_sign",
        "A word has another sign, as X51+ has beside X51",
        lambda pair: 4.0 * (pair.findings.count(FieldFinding.OTHER_SIGN) > 0),
        {TABLE: -2, TWO_TABLES: -0.5},
    ),
    Feature(
        "same_place",
        "Their coordinates are metres apart, and nothing differs",
        lambda pair: (
            2.0 * (pair.findings.count(FieldFinding.NEAR) > 0) * pair.findings.nothing_differs
        ),
        {TABLE: 3, SELF_TRAINING: 1.0},
    ),
    Feature(
        "same_email",
        "They have the same email address",
        lambda pair: 2 * pair.sum_of_fields(FieldEvidence.is_the_same_email).clip(max=1),
        {TABLE: 1.25},
    ),
    Feature(
        "shared_login",
        "A rare word that is a whole value of one stands in another field of the other",
        lambda pair: 2.0 * pair.shares_a_login,
        {TABLE: 1.5},
    ),
    # With two tables: how the pair stands by the regression of ``self_training``.
    Feature(
        "taught",
        "The log-odds of a match",
        lambda rivals: rivals.log_odds / 2,
        {TWO_TABLES: 2},
        evidence=RivalEvidence,
    ),
    Feature(
        "taught_behind",
        "How far the pair is behind the best one of either record",
        lambda rivals: np.log1p(4 * rivals.behind),
        {TWO_TABLES: -1.5},
        evidence=RivalEvidence,
        is_standing=True,
    ),
    Feature(
        "taught_lead_least",
        "The smaller of its leads over the runners-up of its two records",
        lambda rivals: np.minimum(*rivals.leads) / 2,
        {TWO_TABLES: 1.5},
        evidence=RivalEvidence,
        is_standing=True,
    ),
    Feature(
        "taught_lead_most",
        "The larger of those leads",
        lambda rivals: np.maximum(*rivals.leads) / 2,
        {TWO_TABLES: 0.5},
        evidence=RivalEvidence,
        is_standing=True,
    ),
    WORD,
    # With fields and links, each has a regression of its own, which sees a little of the other.
    Feature(
        "constant", "The constant of the regression by links", np.ones_like, evidence=np.ndarray
    ),
    Feature("other", "This feature of the other kind of evidence", np.asarray, evidence=np.ndarray),
    UNLISTED,
]
#: The features of the links that the regression by fields sees, and the other way round.
SEEN_BY_FIELDS, SEEN_BY_LINKS = (
    ("cosine", "shared", "beyond_chance", "rarest"),
    ("cosine", "shared"),
)
#: The log-odds of a match before any answer, where all features are 0.
CONSTANTS = {TABLE: 1.0, LOG: -4.0, THIN_LOG: -2.25, TWO_TABLES: -3.0}


def feature_of(column: str) -> Feature | None:
    """Find the feature that a column such as ``alike:town`` holds, if it holds one."""
    name = column.removeprefix(BY_LINKS).partition(":")[0]
    return next((feature for feature in FEATURES if feature.name == name), None)
