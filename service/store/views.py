"""Which stored rows make up each view of the history.

The column `view` says what a row stands for. A time has a shared row, or else at most one of each other kind.

    both       shared: the revised estimate is still the published one
    pair       shared: only the numbers were revised, and the column `revision` has the difference
    published  the published estimate alone
    revised    the revised estimate alone
"""

from typing import Literal

View = Literal["published", "revised"]
VIEWS: tuple[View, ...] = "published", "revised"
SHARED = "both", "pair"
# The columns that `packing.unpack` needs, by view.
NUMBERS: dict[View, str] = {"published": "numbers, NULL", "revised": "numbers, revision"}


def select(columns: str, view: View, where: str = "1", newest_first: bool = False, sensor: str = "?1") -> str:
    """A query in order of time, which must be among the `columns`. `where` and `sensor` are SQL."""
    # SQLite merges the ranges of the key as it goes. With `view IN` it would sort all the rows first.
    parts = (
        f"SELECT {columns} FROM history WHERE sensor = {sensor} AND view = '{each}' AND {where}"
        for each in (*SHARED, view)
    )
    return f"{' UNION ALL '.join(parts)} ORDER BY time{' DESC' * newest_first}"
