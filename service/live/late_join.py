"""Marks the rest of a batch as uncertain if the sensor had to start afresh in the middle of it."""

from estimators import Frame
from service.sensing.entries import Entry
from service.sensing.updates import Row, Update

_REASON = "The sensor started afresh during this batch, from the values for a batch's beginning."


class LateJoin:
    """The sensor cannot know this itself, having lost its memory.

    `suspected` says that it has, and has not yet shown whether a batch is running.
    """

    def __init__(self, last_published: Row | None, suspected: bool) -> None:
        self.suspected = suspected
        self._batch = last_published.batch if last_published and _REASON in last_published.reasons else None

    def mark(self, entry: Entry, update: Update) -> None:
        if self.suspected and isinstance(entry, Frame) and (update.published or not entry.running):
            self.suspected = False
            self._batch = update.published.batch if update.published else None
        if self._batch is not None:
            update.published = update.published and self.marked(update.published)
            update.revised = [self.marked(row) for row in update.revised]

    def marked(self, row: Row) -> Row:
        if row.batch is None or row.batch != self._batch:
            return row
        quality = row.quality if row.quality == "bad" else "uncertain"
        return row._replace(quality=quality, reasons=(*row.reasons, _REASON))
