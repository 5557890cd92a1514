"""Gather the analyses' rows into tables, and write them as a run's tables are written."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from rtspindle.analysis.measures import Row
from rtspindle.analysis.measures.columns import TABLES
from rtspindle.runs.columns import Columns
from rtspindle.runs.folder import check_vacant
from rtspindle.runs.tables import NO_VALUE, cell_text


class Results:
    def __init__(self) -> None:
        self._rows: dict[str, list[Row]] = {name: [] for name in TABLES}

    def add(self, table: str, rows: Iterable[Row], **names: str) -> list[Row]:
        """`names` say what the rows are about. If there are no rows, that is noted."""
        added = [names | row for row in rows]
        self._rows[table] += added
        if not added:
            about = f" for {' '.join(names.values())}" if names else ""
            self.note([table], f"No row{about}: too few events, or too little unflagged NREM.")
        return added

    def note(self, tables: Iterable[str], note: str) -> None:
        self._rows["notes"] += [{"table": table, "note": note} for table in tables]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: pd.DataFrame(rows, columns=list(TABLES[name]))
            for name, rows in self._rows.items()
        }


def write_tables(
    tables: Mapping[str, pd.DataFrame], folder: Path, columns: Mapping[str, Columns] = TABLES
) -> None:
    """Each with a JSON sidecar that describes its columns."""
    check_vacant(folder)
    for name, table in tables.items():
        cells = table.map(lambda value: cell_text(value, "") if isinstance(value, str) else value)
        cells.to_csv(
            folder / f"{name}.tsv",
            sep="\t",
            na_rep=NO_VALUE,
            float_format="%.8g",
            index=False,
            lineterminator="\n",
        )
        (folder / f"{name}.json").write_bytes(json.dumps(columns[name], indent=2).encode() + b"\n")
