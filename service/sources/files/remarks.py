"""What the reader has to say about one file: refusals, what it understood, and what it dropped."""

from service.errors import UserError

MAX_KINDS = 20


def quoted(text: str) -> str:
    """A user's text, short and safe to print."""
    shown = "".join(char if char.isprintable() else " " for char in text.strip()[:61])
    return f'"{shown}"' if len(shown) <= 60 else f'"{shown[:57]}..."'


def listed(texts: list[str], most: int = 12) -> str:
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Remarks:
    def __init__(self, name: str) -> None:
        self.name = name
        self._said: dict[str, None] = {}
        self._counts: dict[tuple[str, str], list[int]] = {}

    def error(self, problem: str, line: int | None = None) -> UserError:
        return UserError(f"{self.name}{f', line {line}' if line else ''}: {problem}")

    def say(self, understood: str) -> None:
        self._said[understood] = None

    def count(self, noun: str, fate: str, line: int, example: str | None = None) -> None:
        """One more row or value met `fate`. Each example is counted apart, while there are few."""
        key = (noun, fate if example is None else f"{fate} {quoted(example)}")
        if example is not None and key not in self._counts and len(self._counts) >= MAX_KINDS:
            key = (noun, f"{fate} of other kinds")
        self._counts.setdefault(key, [0, line])[0] += 1

    def notes(self) -> list[str]:
        counts = [
            f"{counted(count, noun)} {fate} ({'first on ' if count > 1 else ''}line {line})"
            for (noun, fate), (count, line) in self._counts.items()
        ]
        return [f"{self.name}: {note}" for note in [*self._said, *counts]]
