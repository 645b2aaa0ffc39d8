"""The two ways a model fails, and help in saying where."""

import difflib
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path


class ModelError(ValueError):
    """A model's declaration is wrong. The message names the place and the fix."""


class IntegrationError(ArithmeticError):
    """The equations could not be integrated from the given point."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or else all of them."""
    names = list(choices)
    by_folded = {choice.casefold(): choice for choice in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def user_line(error: BaseException) -> str:
    """'file, line N (source): ' for the deepest frame of the user's own code, or ''."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: "
    not_theirs = [Path(__file__).parent, *map(Path, map(sysconfig.get_path, ("stdlib", "purelib")))]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.is_file() and not any(path.is_relative_to(folder) for folder in not_theirs):
            return f"{frame.filename}, line {frame.lineno} ({frame.line}): "
    return ""
