"""Prints a constraints file that pins each dependency to the lowest version that we allow.

python -m scripts.lowest > lowest.txt
"""

import re
from pathlib import Path


def lowest_pins(project: str) -> list[str]:
    """Pin the lower bounds in the text of pyproject.toml.

    Markers stay, so each Python gets its own.
    """
    block = project.partition("dependencies = [")[2].partition("\n]")[0]
    bounds = re.findall(r'"([\w-]+)>=([\d.]+)[^;"]*(;[^"]*)?"', block)
    return [f"{name}=={version}{marker}" for name, version, marker in bounds]


if __name__ == "__main__":
    print("\n".join(lowest_pins((Path(__file__).parent.parent / "pyproject.toml").read_text())))
