"""The results of the release that were wrong, and that a later release may therefore change.

Each file in corrected/ is a list of corrections, with these keys:

    why      What the release got wrong, and the test that holds the right value. It is required.
    jobs     The example jobs that it touches. It is required.
    table    The table that it touches.
    where    A pandas query for the rows that it touches. The default is all of them.
    columns  The columns that change in those rows. Without this key, the rows may also come or go.
    notes    Pieces of the notes that come, go or change.
"""

from pathlib import Path

import numpy as np
import yaml

FOLDER = Path(__file__).parent / "corrected"


class Corrections:
    def __init__(self, job):
        entries = [
            entry for path in sorted(FOLDER.glob("*.yaml")) for entry in yaml.safe_load(path.read_text())
        ]
        assert all(entry["why"] for entry in entries)
        self.entries = [entry for entry in entries if job in entry["jobs"]]

    def of_table(self, name):
        return [entry for entry in self.entries if entry.get("table") == name]

    def changes(self, name, column):
        return any(column in entry.get("columns", ()) for entry in self.of_table(name))

    def uncorrected_part(self, name, table):
        """Return a table without its corrected rows, and with nulls for its corrected values."""
        table = table.copy()
        for entry in self.of_table(name):
            is_corrected = table.eval(entry["where"]) if "where" in entry else np.ones(len(table), dtype=bool)
            if "columns" not in entry:
                table = table[~is_corrected].reset_index(drop=True)
            for column in entry.get("columns", ()):
                values = table[column].astype(float if table[column].dtype.kind in "fi" else "string")
                table[column] = values.mask(is_corrected)
        return table

    def uncorrected_notes(self, notes):
        pieces = [piece for entry in self.entries for piece in entry.get("notes", ())]
        return [note for note in notes if not any(piece in note for piece in pieces)]
