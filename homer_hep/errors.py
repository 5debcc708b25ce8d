"""The error and the warning that describe a user's input, as opposed to a bug."""

import difflib
import warnings
from collections.abc import Iterable


class HomerError(Exception):
    """A problem that the user can mend. The message names the cause and the mend."""


class HomerWarning(UserWarning):
    """A result was produced, but needs care."""


def warn(message: str) -> None:
    warnings.warn(message, HomerWarning, stacklevel=3)


def near_matches(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests what `word` was meant to be, or nothing.

    >>> near_matches("sede", ["seed", "events"])
    ' Did you mean seed?'
    """
    spelled = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), spelled, n=4, cutoff=0.6)
    return f" Did you mean {', '.join(spelled[name] for name in close)}?" if close else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many are left.

    >>> listing(range(7), most=2)
    '0, 1 and 5 more'
    """
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
