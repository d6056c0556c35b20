"""Markdown tables, printed row by row, since a benchmark takes a while."""


def row(*cells: object) -> None:
    print(
        "|", " | ".join(f"{c:,}" if isinstance(c, int) else str(c) for c in cells), "|", flush=True
    )


def head(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")
