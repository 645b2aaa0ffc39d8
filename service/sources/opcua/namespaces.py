"""Keeps a tag that is written as `ns=2;...` to the namespace that the number first meant."""

import json
import logging
from pathlib import Path

from service.config.plants import namespace_index, parse_tag

# Index 0 is the standard's and 1 the server's own, on every server.
_FIRST_MOVABLE = 2

log = logging.getLogger(__name__)


class Namespaces:
    """Notes each tag's namespace URI when it is first seen. If `learning`, `save` keeps them in `file`."""

    def __init__(self, plant: str, url: str, file: Path | None = None, learning: bool = True) -> None:
        self._plant, self._url, self._file = plant, url, file
        self._uris: dict[str, str] = self._read().get(url, {})
        self._learning = learning
        self._said: set[tuple[int, int]] = set()
        self._unsaved = False

    def index(self, tag: str, table: list[str]) -> int | None:
        """The present index of the tag's namespace in the server's `table`, or None if it is not there."""
        written = parse_tag(tag).namespace
        if isinstance(written, str) or written < _FIRST_MOVABLE:
            return namespace_index(written, table)
        if tag not in self._uris and written < len(table) and table[written]:
            self._uris[tag], self._unsaved = table[written], True
        if (uri := self._uris.get(tag)) is None or table[written : written + 1] == [uri]:
            return written
        index = namespace_index(uri, table)
        if index is not None and (written, index) not in self._said:
            self._said.add((written, index))
            message = (
                'Plant %s: the namespace "%s" has moved from ns=%d to ns=%d, and is followed. Write nsu=%s.'
            )
            log.warning(message, self._plant, uri, written, index, uri)
        return index

    def why_absent(self, tag: str, table: list[str]) -> str:
        known = ", ".join(table[1:])
        if uri := self._uris.get(tag):
            return f'the server no longer has its namespace, "{uri}". Write nsu= with one of: {known}'
        return f'the server has no namespace "{parse_tag(tag).namespace}". It has: {known}'

    def save(self) -> None:
        if not (self._file and self._unsaved and self._learning):
            return
        self._unsaved, draft = False, self._file.with_suffix(".new")
        try:
            draft.write_text(json.dumps(self._read() | {self._url: self._uris}, indent=1), encoding="utf-8")
            draft.replace(self._file)
        except OSError as error:
            log.warning("Plant %s: its namespaces cannot be noted in %s: %s.", self._plant, self._file, error)

    def _read(self) -> dict[str, dict[str, str]]:
        try:
            stored = json.loads(self._file.read_bytes()) if self._file else {}
            return {url: {tag: str(uri) for tag, uri in uris.items()} for url, uris in stored.items()}
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValueError, AttributeError) as error:
            log.warning("%s cannot be read (%s), so namespaces are taken as they are.", self._file, error)
            return {}
