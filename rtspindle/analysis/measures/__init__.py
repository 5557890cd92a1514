"""The analyses of a night. Each yields rows, whose columns are described in `columns`."""

from collections.abc import Iterator
from typing import Any, TypeAlias

Row: TypeAlias = dict[str, Any]
"""By column. One that is left out has no value."""
Rows: TypeAlias = Iterator[Row]
