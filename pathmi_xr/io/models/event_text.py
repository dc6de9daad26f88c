"""An event as Antimony writes it: `name: at delay after trigger, options: assignments`."""

import re

from ...errors import ModelError, shorten, suggestion
from ...model.events import SWITCHES, Event
from ...model.expression import Expr
from .formula import NAME, checked_name, parse_formula, split_commas

#: A species named `at` is followed by an arrow, a plus or an equals sign instead.
EVENT = re.compile(rf"(?:({NAME})\s*+:\s*+)?at(?=\s*+\(|\s++[\w.!])(.*)")
_ASSIGNMENT = re.compile(rf"\$?({NAME})\s*+=(?!=)(.+)")
_EXAMPLE = "as in 'at (time >= 10): k = 5, X = 0'"


def parse_event(name: str, text: str, where: str) -> Event:
    """Read what follows the word `at`."""
    head, colon, body = text.partition(":")
    if not colon:
        raise ModelError(f"the event has no colon before its assignments; write it {_EXAMPLE}")
    when, *listed = split_commas(head)
    *delay, trigger = re.split(r"\bafter\b(?=\s*+[\w(!])", when, maxsplit=1)
    options = _assignments(listed)
    switches = {}
    priority = options.pop("priority", None)
    for word, value in options.items():
        if word not in SWITCHES:
            raise ModelError(
                f"{word!r} is no option of an event; assignments go after the colon. "
                + suggestion(word, ["priority", *SWITCHES])
            )
        if value not in ("true", "false"):
            raise ModelError(f"{word} must be true or false")
        switches[SWITCHES[word]] = value == "true"
    return Event(
        trigger=parse_formula(trigger),
        assignments=tuple(_assignments(split_commas(body)).items()),
        delay=parse_formula(delay[0]) if delay else None,
        priority=priority,
        name=checked_name(name),
        where=where,
        **switches,
    )


def _assignments(pieces: list[str]) -> dict[str, Expr]:
    assignments = {}
    for piece in pieces:
        match = _ASSIGNMENT.fullmatch(piece)
        if not match:
            raise ModelError(
                f"cannot read {shorten(piece)!r} as an assignment; write it {_EXAMPLE}"
            )
        if match[1] in assignments:
            raise ModelError(f"the event sets {match[1]!r} twice; keep one")
        assignments[match[1]] = parse_formula(match[2])
    return assignments
