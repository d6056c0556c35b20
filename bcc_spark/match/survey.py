"""What a sample tells about all records: how to search them, and how to describe their pairs.

A small table is its own sample.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.machine import Cores
from bcc_spark.core.summary import Summary
from bcc_spark.learn.kernel.standing import UNIT
from bcc_spark.match.frequencies import (
    COUNTS,
    COUNTS_SCHEMA,
    NUMBERS,
    NUMBERS_SCHEMA,
    Frequencies,
    TableSize,
)
from bcc_spark.match.kernel.bags import Bags
from bcc_spark.match.plan import Plan
from bcc_spark.match.profiles import FieldVectors, Profiles
from bcc_spark.match.records import KEY
from bcc_spark.match.self_training import SelfTrained

#: One task can hold so many records, and so many of their tokens.
SAMPLED_RECORDS, _SAMPLED_TOKENS = 1 << 16, 1 << 25
#: So many of the commonest words each get a feature: that both records have it. Answers
#: can then teach that a model's number joins two offers, and that a shop's name does not.
_NAMED_WORDS, _LEAST_HOLDERS, _LEAST_SHARE = 200, 8, 1 / 300
_MANY_WORDS = 10
LINK_COUNTS = "link_counts"


def sampled_share(size: TableSize) -> float:
    """Choose the share of the records that the survey looks at."""
    return min(1, SAMPLED_RECORDS / max(1, size.records), _SAMPLED_TOKENS / max(1, size.tokens))


def sampled(share: float, records: pa.Table) -> pa.Table:
    """Keep that share of some records, chosen by their keys."""
    return records.filter(random_fractions(records[KEY].to_numpy(), -1) < share)


def _singles_out(part: FieldVectors, identifying: float) -> bool:
    information = part.information[part.value[part.value >= 0]]
    return len(information) > 0 and bool(np.median(information) > identifying)


def _frequent(words: Bags) -> list[tuple[int, int]]:
    """Choose the words that get a feature of their own. Returns each one's token and IDF."""
    records, (token, holders) = len(words.lengths), np.unique(words.token, return_counts=True)
    is_frequent = holders >= max(_LEAST_HOLDERS, _LEAST_SHARE * records)
    chosen = np.flatnonzero(is_frequent & (holders < records / 2))
    chosen = chosen[np.argsort(-holders[chosen], kind="stable")[:_NAMED_WORDS]]
    idf = np.rint(UNIT * np.log(records / holders[chosen]) / 3).astype(int)
    return list(zip(token[chosen].tolist(), idf.tolist()))


class Traits(NamedTuple):
    """What the sample shows about the fields and the words.

    A summary stores it under these names.
    """

    singling: list[int]  #: The fields, by position, that could single out a record by themselves.
    #: Words: the token, and its feature where two records share it.
    frequent: list[tuple[int, int]]
    mean_words: float
    has_few_words: bool
    #: With two tables, once their pairs are known. The summary has it as ``taught``.
    self_trained: SelfTrained | None = None

    @classmethod
    def of(cls, sample: Profiles) -> "Traits":
        words = sample.words()
        parts, lengths = sample.parts, words.lengths
        return cls(
            [
                at
                for at, part in enumerate(parts)
                if len(parts) > 1 and _singles_out(part, sample.identifying)
            ],
            _frequent(words),
            float(lengths.clip(1).mean()) if len(lengths) else 1.0,
            bool(2 * (lengths < _MANY_WORDS).sum() > len(lengths)),
        )


@dataclass(frozen=True, eq=False)
class Survey:
    """All that any process needs to give a pair the same features, beside its two records."""

    plan: Plan
    sides: int
    frequencies: Frequencies
    traits: Traits
    #: Where links count apart, their own survey. The rest of this one is then about the fields.
    of_links: "Survey | None" = None

    def profiles(self, records: pa.Table, cores: Cores) -> Profiles:
        plan = self.plan.of_fields if self.of_links else self.plan
        return Profiles.of(records, plan, self.frequencies, cores)

    @property
    def tables(self) -> dict[str, pa.Table]:
        """The tables that a result stores."""
        of_links = {LINK_COUNTS: self.of_links.tables[COUNTS]} if self.of_links else {}
        return self.frequencies.tables | of_links

    def facts(self) -> dict[str, Any]:
        """Give what a summary stores of it."""
        self_trained = self.traits.self_trained and self.traits.self_trained._asdict()
        traits = self.traits._asdict()
        del traits["self_trained"]
        of_links = {"links": self.of_links.facts()} if self.of_links else {}
        return self.frequencies.facts() | traits | {"taught": self_trained} | of_links

    @classmethod
    def from_stored(cls, summary: Summary, read: Callable[[str, pa.Schema], pa.Table]) -> "Survey":
        """Open a result's survey. ``read`` gives one of its kept tables."""
        matching = summary.matching or {}
        plan = Plan.from_stored(matching)
        numbers = read(NUMBERS, NUMBERS_SCHEMA)

        def opened(plan: Plan, facts: Mapping[str, Any], counts: str) -> "Survey":
            stored = {**facts, "self_trained": facts["taught"] and SelfTrained(**facts["taught"])}
            traits = Traits(*(stored[name] for name in Traits._fields))
            tables = {COUNTS: read(counts, COUNTS_SCHEMA), NUMBERS: numbers}
            return cls(plan, len(summary.records), Frequencies.from_stored(facts, tables), traits)

        facts = matching["survey"]
        of_links = opened(plan.of_links, facts["links"], LINK_COUNTS) if plan.are_apart else None
        return replace(opened(plan, facts, COUNTS), of_links=of_links)
