"""The features of any pair of records, listed or not. Each is scaled to vary by about 1.

A stored model names the features that it weighs. So a later version may add some, but must go on
computing each earlier one under its name.
"""

from collections.abc import Callable, Container, Sequence
from typing import TypeVar

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find, slices
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.learn.standing import UNIT
from bcc_spark.match.kernel.bags import Bags, are_typos, dots, overlap
from bcc_spark.match.kernel.neighbours import standing
from bcc_spark.match.profiles import Part, Profiles
from bcc_spark.match.records import COPIES, NEIGHBOURS, lists_in
from bcc_spark.match.self_training import Features, Rivals, SelfTaught, rivalry
from bcc_spark.match.survey import Survey
from bcc_spark.problem.columns import SIDES

Found = TypeVar("Found")

#: A field's cosine from which it counts as equal, up to which as different, and that of a typo.
_EQUAL, _DIFFERENT, _TYPO = 0.99, 0.3, np.float32(0.8)
_STEP = 0.15
#: In units of what singles out one record: what a record must say, and how far below that it is
#: wholly anonymous.
_SINGLES_OUT, _ANONYMITY_RAMP = 0.85, 0.15
#: The features of so many pairs stay in the cache.
_PAIRS_AT_ONCE = 1 << 14
WORD, ANONYMOUS = "word:", "anonymous"
#: Which frequent words two records share is stored as bits, in so many columns of this name.
_BITS = "shared words "


def _word_bits(words: Bags, frequent: Sequence[tuple[int, int]]) -> Array:
    """For each column of bits, and each record."""
    at = find(np.array([token for token, _ in frequent], np.int64), words.token)
    bits = np.zeros((-(-len(frequent) // 64), len(words.start) - 1), np.int64)
    record, at = np.repeat(np.arange(bits.shape[1]), words.lengths)[at >= 0], at[at >= 0]
    np.bitwise_or.at(bits, (at >> 6, record), np.left_shift(1, at & 63, dtype=np.int64))
    return bits


def with_words(
    frequent: Sequence[tuple[int, int]], rows: pa.Table, wanted: Container[str] | None = None
) -> pa.Table:
    """With a feature for each frequent word, or for the ``wanted`` ones, in place of the bits."""
    names = [name for name in rows.column_names if name.startswith(_BITS)]
    octets = [
        np.ascontiguousarray(rows[name].to_numpy().view(np.uint8).reshape(-1, 8).T)
        for name in names
    ]
    features = {
        name: (octets[at >> 6][at >> 3 & 7] >> (at & 7) & 1).astype(np.int16) * np.int16(value)
        for at, (token, value) in enumerate(frequent)
        for name in [f"{WORD}{token}"]
        if wanted is None or name in wanted
    }
    return with_columns(rows.drop_columns(names), features)


def features_in(rows: pa.Table) -> Features:
    """Of rows of ``Likeness.of``, which may have the ids of their nodes too."""
    names = (each.name for each in rows.schema if each.type == pa.int16())
    return {name: rows[name].to_numpy() for name in names if name not in SIDES}


def _rounded(features: Features) -> Features:
    return {
        name: np.rint(UNIT * own.clip(-30, 30)).astype(np.int16) for name, own in features.items()
    }


def with_rivalry(taught: SelfTaught, rows: pa.Table, first: Rivals, second: Rivals) -> pa.Table:
    return with_columns(rows, _rounded(rivalry(taught.odds(features_in(rows)), first, second)))


def in_pieces(count: int, cores: Cores, look: Callable[[slice], Found]) -> list[Found]:
    """What ``look`` finds in so many pairs, on all cores."""
    return cores.map(look, slices(count, _PAIRS_AT_ONCE))


class Likeness:
    """Among any records, in the order of their keys, whose rows have their lists of neighbours."""

    def __init__(
        self, survey: Survey, records: pa.Table, cores: Cores, profiles: Profiles | None = None
    ) -> None:
        self.profiles, self.cores = profiles or survey.profiles(records, cores), cores
        self.nearest, self._words = lists_in(records), self.profiles.words()
        words, traits = self._words, survey.traits
        self._bits = _word_bits(words, traits.frequent)
        self._compares_fields_of_one_table = survey.sides == 1 and bool(survey.plan.fields)
        self.copies = records[COPIES].to_numpy()
        self._total = words.totals(words.weight)
        self._with_digits = words.totals(words.weight * (words.token & 1))
        #: A record with twice the usual number of words has twice the chance to have any one.
        self._chance = np.log(words.lengths.clip(1) / traits.mean_words).astype(np.float32)
        #: With two tables. Until they are known, pairs lack the features that need them.
        self.rivalry: tuple[SelfTaught, Rivals] | None = None
        if traits.taught and "best" in records.column_names:
            self.rivalry = traits.taught, Rivals(*(records[n].to_numpy() for n in Rivals._fields))

    def _told(self, information: Array) -> Array:
        """On a scale on which what singles out a record counts about as much in any table."""
        told: Array = 2 * np.log1p(information.clip(0) / self.profiles.unit)
        return told

    def of(self, first: Array, second: Array) -> pa.Table:
        """The cosine as ``score``, and the features.

        They are whole multiples of ``1 / UNIT``, so that every machine goes on with the same.
        """
        first, second = np.minimum(first, second), np.maximum(first, second)
        cosine = dots(self.profiles.vectors, self.profiles.vectors, first, second).clip(0, 1)
        unsure = cosine.clip(0.01, 0.99)
        features = {"cosine": (cosine - 0.5) / _STEP, "log_odds": np.log(unsure / (1 - unsure)) / 2}
        features |= self._standing(first, second, cosine) | self._shared_words(first, second)
        features |= self._fields(first, second)
        features["one_word"] = features["fields_unconfirmed"] * features["scant"].clip(max=1)
        if self._compares_fields_of_one_table:
            features[ANONYMOUS] = self._anonymity(first, second)
        bits = {f"{_BITS}{at}": own[first] & own[second] for at, own in enumerate(self._bits)}
        rows = pa.table({"score": cosine.astype(np.float64).round(4), **_rounded(features), **bits})
        if self.rivalry is None:
            return rows
        taught, rivals = self.rivalry
        return with_rivalry(taught, rows, take(rivals, first), take(rivals, second))

    def _anonymity(self, first: Array, second: Array) -> Array:
        """How far both records say too little to single anybody out, as a first name alone does."""
        said = np.maximum(self._total[first], self._total[second]) / self.profiles.unit
        return np.asarray(4 * ((_SINGLES_OUT - said) / _ANONYMITY_RAMP).clip(0, 1))

    def _standing(self, first: Array, second: Array, cosine: Array) -> Features:
        """The ends have no order, so each stands as the least and the most of the two."""
        ends = [
            standing(self.nearest, *pair, cosine) for pair in ((first, second), (second, first))
        ]
        # Copies are rivals too, though no list has them.
        copies = self.copies[first] + np.where(first == second, -1, self.copies[second] - 1)
        features = {"common": ends[0].common * 4 / NEIGHBOURS}
        features["copies"] = np.log(copies.clip(1, NEIGHBOURS))
        scaled = [
            {
                "behind": each.behind / _STEP,
                "rank": np.log1p(each.better),
                "rivals": np.log(each.rivals.clip(1)),
                "lead": np.log1p(each.lead / 0.05),
                "contrast": each.contrast.clip(-0.3, 0.45) / _STEP,
            }
            for each in ends
        ]
        for name, both in ((name, [each[name] for each in scaled]) for name in scaled[0]):
            features |= {f"{name}_least": np.minimum(*both), f"{name}_most": np.maximum(*both)}
        return features

    def _shared_words(self, first: Array, second: Array) -> Features:
        chance = np.maximum(self._chance[first], self._chance[second]).clip(0)
        unit = self.profiles.unit
        found = overlap(self._words, first, second, chance)
        totals, digits = ((each[first], each[second]) for each in (self._total, self._with_digits))
        least, most = np.minimum(*totals), np.maximum(*totals)
        return {
            "shared": self._told(found.shared),
            "unshared": self._told(least - found.shared),
            "beyond_chance": self._told(found.beyond),
            "scant": 4 * (1 - found.beyond / unit / 1.5).clip(0),
            "rarest": 4 * found.rarest / unit,
            "contained": 3 * found.shared / (least + 1e-6),
            "covered": 3 * found.shared / (most + 1e-6),
            "digits_shared": self._told(found.with_digits),
            "digits_unshared": self._told(np.minimum(*digits) - found.with_digits),
            "digits_contained": 2
            * (2 * found.with_digits - np.minimum(*digits))
            / (np.minimum(*digits) + 1),
            # Each has a number that the other lacks, as two models of one product do.
            "digits_clash": 2 * np.minimum(found.first_own, found.second_own) / unit,
        }

    def _fields(self, first: Array, second: Array) -> Features:
        features, sums = Features(), np.zeros((7, len(first)), np.float32)
        compared, alike_sum, equal, different, typos, one_sided, close = sums
        worst, best, second_best = np.zeros((3, len(first)), np.float32)
        for part in self.profiles.parts:
            one, other = part.value[first], part.value[second]
            alike = dots(part.vectors, part.vectors, one, other)
            told = part.information[one], part.information[other]
            weight = np.minimum(*told)
            if part.texts is not None:
                is_typo = are_typos(*part.texts, one, other)
                alike = np.maximum(alike, _TYPO * is_typo)
                typos += weight * is_typo
            compared += weight
            alike_sum += weight * alike
            equal += weight * (alike > _EQUAL)
            different += weight * (alike < _DIFFERENT)
            one_sided += np.maximum(*told) * (weight == 0)
            agreeing = weight * (2 * alike - 1).clip(0)
            second_best = np.maximum(second_best, np.minimum(best, agreeing))
            best = np.maximum(best, agreeing)
            worst = np.maximum(worst, weight * (1 - alike))
            if len(self.profiles.parts) > 1:
                features[f"alike:{part.name}"] = 2 * (weight > 0) * (alike - 0.5)
                features[f"equal:{part.name}"] = (
                    2 * weight * (alike > _EQUAL) / (weight + self.profiles.unit / 4)
                )
            if part.ranks is not None:
                close += (closeness := self._closeness(part, one, other))
                features[f"close:{part.name}"] = closeness
        return features | {
            "fields_alike": 4 * alike_sum / (compared + 1e-6),
            "fields_equal": self._told(equal),
            "fields_different": self._told(different),
            "fields_mistyped": self._told(typos),
            "fields_one_sided": self._told(one_sided),
            "fields_worst": 2 * worst / self.profiles.unit,
            "fields_close": close,
            # One field alone may be a town, or a street that many share.
            "fields_unconfirmed": 2
            * (1 - 2 * second_best / self.profiles.unit).clip(0)
            * (len(self.profiles.parts) > 1),
        }

    def _closeness(self, part: Part, one: Array, other: Array) -> Array:
        """How unlikely it is that so few records lie between two numbers. It needs no unit."""
        assert part.ranks is not None
        lower, up_to = part.ranks
        between = np.maximum(up_to[one], up_to[other]) - np.minimum(lower[one], lower[other])
        records = np.float32(self.profiles.rarities.size.records)
        closeness: Array = np.nan_to_num(np.log(records / between.clip(1)) - 1.5).clip(max=5) / 2
        return closeness
