"""Why pairs are asked about, and so what follows the answers."""

from enum import Enum, auto


class Purpose(Enum):
    """What some questions are asked for."""

    LEARN = auto()
    AUDIT = auto()
    UPDATE = auto()  #: Verdicts on the doubts of a result that ``update`` can change.
    RECLUSTER = auto()  #: The same for any other result.
