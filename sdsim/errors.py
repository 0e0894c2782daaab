"""Errors whose message is written for the user: the cause, then the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_CHOICES_LISTED = 30


class InputError(ValueError):
    """A mistake in what the user gave. The command line prints it and exits with status 2."""


class EstimationError(InputError):
    """A well-formed sample on which an estimator is not defined."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that points from an unknown word to the choices."""
    known = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(word.casefold(), known, n=1):
        return f"Did you mean {known[close[0]]!r}?"
    listed = list(known.values())[:_MOST_CHOICES_LISTED]
    more = ", ..." if len(known) > len(listed) else "."
    return f"The choices are: {', '.join(listed)}{more}" if listed else "There is none to choose."
