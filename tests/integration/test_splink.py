"""Real Splink predictions, through the commands that the tutorial gives for them."""

import json
import string

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.slow
FIELDS = ("first_name", "surname", "street", "city")


def people(count):
    """One to four records of each person, with typing errors and gaps."""
    rng, letters = np.random.default_rng(0), list(string.ascii_lowercase)
    words = ["".join(rng.choice(letters, 8)) for _ in range(count // 3)]

    def typed(word):
        at, draw = rng.integers(len(word)), rng.random()
        mistyped = word[:at] + rng.choice(letters) + word[at + 1 :]
        return None if draw < 0.05 else mistyped if draw < 0.2 else word

    rows = []
    for entity in range(count):
        truth = list(map(str, rng.choice(words, len(FIELDS))))
        rows += [(entity, *map(typed, truth)) for _ in range(rng.integers(1, 5))]
    return pd.DataFrame(rows, columns=["entity", *FIELDS]).rename_axis("unique_id").reset_index()


def predictions(records):
    import splink
    from splink.comparison_library import LevenshteinAtThresholds

    settings = splink.SettingsCreator(
        link_type="dedupe_only",
        probability_two_random_records_match=2 / len(records),
        comparisons=[LevenshteinAtThresholds(name, 2) for name in FIELDS],
        blocking_rules_to_generate_predictions=list(map(splink.block_on, FIELDS)),
    )
    linker = splink.Linker(splink.DuckDBAPI().register(records), settings)
    linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=0)
    for name in FIELDS[:2]:
        linker.training.estimate_parameters_using_expectation_maximisation(splink.block_on(name))
    return linker.inference.predict().as_pyarrow_table().to_pandas()


def test_predictions_become_the_true_people(command, tmp_path):
    records = people(600)
    predictions(records.drop(columns="entity")).to_parquet(pairs := tmp_path / "predictions")
    entities = records.rename(columns={"unique_id": "id"})[["id", "entity"]]
    entities.to_csv(truth := tmp_path / "entities.csv", index=False)
    flags = "--left", "unique_id_l", "--right", "unique_id_r", "--score", "match_probability"
    refusal = command("cluster", pairs, tmp_path / "two-sided", *flags, status=2).err
    assert "--one-table" in refusal

    flags += "--one-table", "--missing", 0.48
    out = tmp_path / "out"
    assert "warning" not in command("cluster", pairs, out, *flags).err
    scored = json.loads(command("evaluate", pairs, out, *flags, "--entities", truth, "--json").out)
    assert scored["f1"] > 0.97
