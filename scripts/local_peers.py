"""The peers of the local benchmark, each run as a whole process from Parquet to Parquet.

local_peers.py splink|igraph INPUT OUTPUT
"""

import sys


def splink(source: str, output: str) -> None:
    """Its connected components, on DuckDB with all cores."""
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
    found = components("nodes", "edges", api, "id")
    found.as_duckdbpyrelation().write_parquet(output)


def igraph(source: str, output: str) -> None:
    """Leiden with CPM at resolution 0.5, which is our cost for one table. It uses one core."""
    import igraph
    import pandas as pd

    codes, ids = pd.factorize(pd.read_parquet(source).to_numpy().ravel())
    graph = igraph.Graph(len(ids), codes.reshape(-1, 2))
    found = graph.community_leiden("CPM", resolution=0.5)
    pd.DataFrame({"id": ids, "cluster_id": found.membership}).to_parquet(output)


if __name__ == "__main__":
    {"splink": splink, "igraph": igraph}[sys.argv[1]](*sys.argv[2:])
