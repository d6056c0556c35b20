"""Small notes that link a result and the files of answers about it.

Questions show the fields of their records. So when a person is erased from a result, its files of
answers must be found, and whoever opens one next must learn which rows to clear.
"""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress

from bcc_spark.io.files.paths import Path, is_hidden

#: In a result, the folder with one note for each file of questions about that result.
ANSWER_NOTES = "_answers"


def note_file(result: Path, answers: str) -> None:
    """Tell a result that this file has questions about it. A reader may have no right to."""
    name = hashlib.sha256(os.fsencode(answers)).hexdigest()[:16]
    with suppress(OSError):
        (result / ANSWER_NOTES / name).write(os.fsencode(answers))


def noted_files(result: Path) -> list[str]:
    """Return the files that ``note_file`` has told that result of."""
    folder = result / ANSWER_NOTES
    return [os.fsdecode((folder / name).read()) for name in folder.names() if not is_hidden(name)]


def erasure_note(answers: Path) -> Path:
    """Return the hidden file beside a file of answers that has the keys of the rows to clear."""
    return answers.sibling(f".{answers.name}.erased")


def keys_to_clear(answers: Path) -> list[str]:
    note = erasure_note(answers)
    return note.read().decode(errors="replace").split() if note.exists() else []


def note_erased_rows(answers: Path, keys: Iterable[str]) -> None:
    """Tell whoever opens this file next to clear the rows with these keys."""
    with suppress(OSError):  # The result has the keys too, and a warning names the file.
        if answers.exists():
            erasure_note(answers).write(
                "\n".join(sorted({*keys, *keys_to_clear(answers)})).encode()
            )
