"""The peers of the local benchmark, each run as a whole process from Parquet to Parquet.

local_peers.py splink|splink_people|igraph INPUT OUTPUT
"""

import sys


def splink(source: str, output: str) -> None:
    """Run Splink's connected components, on DuckDB with all cores."""
    import duckdb
    from splink import DuckDBAPI
    from splink.clustering import cluster_pairwise_predictions_at_threshold as components

    database = duckdb.connect()
    columns = '"left" AS id_l, "right" AS id_r'
    database.execute(f"CREATE TABLE edges AS SELECT {columns} FROM read_parquet(?)", [source])
    database.execute(
        "CREATE TABLE nodes AS SELECT id_l AS id FROM edges UNION SELECT id_r FROM edges"
    )
    api = DuckDBAPI(database)
    clusters = components("nodes", "edges", api, "id")
    clusters.as_duckdbpyrelation().write_parquet(output)


def splink_people(source: str, output: str, threshold: str) -> None:
    """Run Splink's whole job, with rules and comparisons written for scripts/people.py, and no
    labels.
    """
    import duckdb
    from splink import DuckDBAPI, Linker, SettingsCreator, block_on
    from splink.comparison_library import LevenshteinAtThresholds, NameComparison

    database = duckdb.connect()
    database.execute("CREATE TABLE given AS SELECT * FROM read_parquet(?)", [source])
    names, others = ["first_name", "surname"], ["born", "town", "postcode", "phone"]
    filled = ", ".join(f"NULLIF({column}, '') AS {column}" for column in names + others)
    database.execute(f"CREATE TABLE people AS SELECT id, {filled} FROM given")
    blocks = [["phone"], ["postcode"], [*names, "town"], *(["born", b] for b in [*names, "town"])]
    settings = SettingsCreator(
        "dedupe_only",
        [*map(NameComparison, names), *(LevenshteinAtThresholds(other, [1]) for other in others)],
        [block_on(*block) for block in blocks],
        unique_id_column_name="id",
    )
    linker = Linker(DuckDBAPI(database).register("people"), settings)
    training = linker.training
    training.estimate_probability_two_random_records_match(
        [block_on("born", "postcode"), block_on("phone")], recall=0.6
    )
    training.estimate_u_using_random_sampling(max_pairs=5e6, seed=1)
    training.estimate_parameters_using_expectation_maximisation(block_on("phone"))
    training.estimate_parameters_using_expectation_maximisation(block_on("born", "surname"))
    pairs = linker.inference.predict(threshold_match_probability=0.99)
    clusters = linker.clustering.cluster_pairwise_predictions_at_threshold(pairs, float(threshold))
    clusters.as_duckdbpyrelation().select("id, cluster_id").write_parquet(output)


def igraph(source: str, output: str) -> None:
    """Leiden with CPM at resolution 0.5, which is our cost for one table. It uses one core."""
    import igraph
    import pandas as pd

    codes, ids = pd.factorize(pd.read_parquet(source).to_numpy().ravel())
    graph = igraph.Graph(len(ids), codes.reshape(-1, 2))
    communities = graph.community_leiden("CPM", resolution=0.5)
    pd.DataFrame({"id": ids, "cluster_id": communities.membership}).to_parquet(output)


if __name__ == "__main__":
    {peer.__name__: peer for peer in (splink, splink_people, igraph)}[sys.argv[1]](*sys.argv[2:])
