"""A DataFrame in place of a series' file."""

import hashlib

import pandas as pd


class Frame:
    """A copy that later edits do not reach. Two are equal if their contents are."""

    def __init__(self, table: pd.DataFrame | pd.Series) -> None:
        self.table = pd.DataFrame(table).copy()
        try:
            rows = pd.util.hash_pandas_object(self.table).to_numpy().tobytes()
        except TypeError:  # a cell holds a list, or the like
            rows = self.table.to_csv().encode()
        about = (list(self.table.dtypes.items()), self.table.index.names, self.table.index.dtype)
        self._digest = hashlib.sha256(rows + repr(about).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<DataFrame {self._digest}>"
