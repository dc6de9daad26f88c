"""The network text: the reaction-list part of Antimony, as people type and paste it."""

import re
import unicodedata
from collections import Counter, deque
from itertools import pairwise

from ...errors import ModelError, shorten
from ...model.laws import NOISELESS, noises
from ...model.limits import MAX_STATEMENTS, MAX_TERMS
from ...model.measurements import Measurement
from ...model.network import Network, Reaction, Side
from .draft import Draft, finish
from .event_text import EVENT, parse_event
from .formula import (
    NAME,
    NUMBER,
    checked_name,
    parse_distribution,
    parse_formula,
    parse_rule,
    split_commas,
)

_PASTED = str.maketrans(
    {
        **dict.fromkeys("→⟶⇒⟹⇀➔➝", "->"),
        **dict.fromkeys("↔⟷⇌⇄⇔⇋", "<->"),
        **dict.fromkeys("−–‐‑", "-"),
        **dict.fromkeys("×·⋅∙∗•", "*"),
        **dict.fromkeys("\ufeff\u200b\u200c\u200d\u2060\u00ad", ""),
        **dict.fromkeys("÷∕⁄", "/"),
        **{"⌀": "∅", "≤": "<=", "≥": ">=", "≠": "!=", "≔": ":=", "’": "'", "′": "'", "∼": "~"},
    }
)
_SUPERSCRIPT = re.compile("[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ]+")
_COMMENT = re.compile(r'(?:#|//)[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"|```.*?```', re.DOTALL)
_ARROW = re.compile(r"<-+>|<=>|--?>|=>")
_LABEL = re.compile(rf"\s*+({NAME})\s*+:(?!=)")
_TERM = re.compile(rf"([0-9]++\.?[0-9]*+|\.[0-9]++)?\s*+\*?\s*+(\$?)({NAME})")
_DEFINITION = re.compile(rf"(\$?)({NAME})\s*+(:?=|~)(?![=>])(.*)")
_DRIVE = re.compile(rf"({NAME})\s*+'\s*+=(.*)")
#: A species named `every` is followed by an arrow, a plus or an equals sign instead.
_MEASUREMENT = re.compile(r"every(?=\s*+\(|\s++-?[\w.])")
_DECLARATION = re.compile(rf"species\s++(\$?{NAME}.*)")
_OPENING = re.compile(rf"(?:model|module)\s++\*?{NAME}\s*+(?:\(\s*\))?")
_CATALYST = re.compile(r"[^;:<>]*?(?:[^0-9;:<>],|,(?![0-9]))[^;:<>]*?(?:-->|->|=>|<-)[^;]*+$")
_FULL_ANTIMONY = re.compile(
    r"(?:compartment|function|unit|import|const|var|formula|substanceOnly|model|module)\s++[$*\"\w]"
    r"|(?:species\s[^;]*?|[\w.$]++)\s(?:is|in|has)\s++[\"\w]|[\w.]++\s++\w++\s++[\"`]"
)


class FullAntimonyError(ModelError):
    """The text uses a part of Antimony that only the `antimony` package reads."""


def normalize(text: str) -> str:
    """Plain spellings for pasted characters and line ends. A superscript is a power."""
    text = _SUPERSCRIPT.sub(r"^(\g<0>)", text.replace("\r\n", "\n").replace("\r", "\n"))
    # A vulgar fraction would lose its brackets, or join the digits before it.
    pieces = re.split("([¼-¾⅐-⅞])", text)
    pieces[::2] = [unicodedata.normalize("NFKC", piece) for piece in pieces[::2]]
    pieces[1::2] = [f"({unicodedata.normalize('NFKC', piece)})" for piece in pieces[1::2]]
    return re.sub("[\u2028\u2029\x85]", "\n", "".join(pieces).translate(_PASTED))


def without_comments(text: str) -> str:
    """Blank out comments and the contents of quoted notes, keeping the line numbers."""
    return _COMMENT.sub(
        lambda m: ('""' if m[0][0] in '"`' else " ") + "\n" * m[0].count("\n"), text
    )


def parse_text(text: str) -> Network:
    """Read a network, or raise a `ModelError` that names the line."""
    return finish(parse_draft(text))


def parse_draft(text: str) -> Draft:
    """Read the statements of a network, each by itself."""
    text = without_comments(normalize(text))
    if text.count("\n") + text.count(";") > 2 * MAX_STATEMENTS:
        raise ModelError(f"The text passes the limit of {MAX_STATEMENTS:,} statements.")
    if sum(map(text.count, "+-*/^,(")) > MAX_TERMS:
        raise ModelError(f"The formulas pass the limit of {MAX_TERMS:,} terms.")
    lines = [(f"line {n}", line.strip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = _unwrapped([(where, line) for where, line in lines if line.strip("; \t")])
    for where, line in lines:
        if any(_FULL_ANTIMONY.match(statement.strip()) for statement in line.split(";")):
            raise FullAntimonyError(f"{where}: {shorten(line)!r} is more than a reaction list")
    _refuse_other_formats(lines)
    draft = Draft()
    for where, line in lines:
        statements = deque(statement.strip() for statement in line.split(";"))
        if any(EVENT.fullmatch(a) and _DEFINITION.fullmatch(b) for a, b in pairwise(statements)):
            raise ModelError(
                f"{where}: a semicolon ends the event, so what follows it would be a first value. "
                "Join the event's assignments with commas, or put the value on a line of its own."
            )
        try:
            while statements:
                _statement(draft, statements, where)
        except ModelError as error:
            message = str(error)
            raise ModelError(f"{where}: {message}{'' if message[-1] in '.?' else '.'}") from None
    return draft


def _refuse_other_formats(lines: list[tuple[str, str]]) -> None:
    for where, line in lines:
        if re.fullmatch(r"begin\s+(model|parameters|molecule types|species|reactions)", line):
            raise ModelError(
                f"{where}: this is a BioNetGen file (.bngl or .net). Export it as SBML, with "
                "generate_network() and writeSBML(), and read that file."
            )
        if line.startswith("@reaction_network") or _CATALYST.match(line):
            raise ModelError(
                f"{where}: {shorten(line)!r} looks like Catalyst, which puts a rate constant "
                "first. Put the whole propensity last: 'k, A --> B' becomes 'A -> B; k*A'."
            )


def _unwrapped(lines: list[tuple[str, str]]) -> list[tuple[str, str]]:
    if not lines or not _OPENING.fullmatch(lines[0][1].rstrip("; ")):
        return lines
    ends = [i for i, (_, line) in enumerate(lines) if line.rstrip("; ") == "end"]
    if not ends:
        raise ModelError(f"{lines[0][0]}: 'model' is never closed; add a line 'end'.")
    return lines[1:-1] if ends == [len(lines) - 1] else lines


def _statement(draft: Draft, statements: deque[str], where: str) -> None:
    statement = statements.popleft()
    if not statement:
        return
    if _MEASUREMENT.match(statement):
        draft.add_measurement(_measurement(statement, where))
    elif event := EVENT.fullmatch(statement):
        draft.add_event(parse_event(event[1] or "", event[2], where))
    elif drive := _DRIVE.fullmatch(statement):
        draft.claim(f"{checked_name(drive[1])}'", where)
        draft.drives[drive[1]] = parse_formula(drive[2])
    elif _ARROW.search(statement):
        _reaction(draft, statement, statements, where)
    elif declaration := _DECLARATION.fullmatch(statement):
        for item in split_commas(declaration[1]):
            match = re.match(rf"(\$?)({NAME})", item)
            if not match:
                raise ModelError(f"expected a species name, not {shorten(item)!r}")
            _species(draft, match[1], match[2], where)
            draft.declared.add(match[2])
            if item != match[0]:
                _definition(draft, item, where)
    else:
        _definition(draft, statement, where)


def _definition(draft: Draft, statement: str, where: str) -> None:
    match = _DEFINITION.fullmatch(statement)
    if not match:
        raise ModelError(
            f"cannot read {shorten(statement)!r}; expected a reaction such as 'A -> B; k*A' "
            "or a value such as 'k = 0.1'"
        )
    dollar, name, sign, formula = match.groups()
    if not formula.strip():
        raise ModelError(f"{name!r} has no value; write one after the {sign}")
    if dollar:
        _species(draft, dollar, name, where)
    draft.claim(checked_name(name), where)
    parse = {"~": parse_distribution, ":=": parse_rule, "=": parse_formula}[sign]
    (draft.rules if sign == ":=" else draft.values)[name] = parse(formula)


def _measurement(statement: str, where: str) -> Measurement:
    period, _, rest = statement.removeprefix("every").partition(":")
    match = _DEFINITION.fullmatch(rest.strip())
    if not match or match[1] or match[3] == ":=":
        raise ModelError(
            f"cannot read {shorten(statement)!r} as a measurement; write it as in "
            "'every 0.5: F ~ normal(20*M, 3)', or 'every 2: N = M' for an exact count"
        )
    noisy = {kind: noise for kind, noise in noises().items() if kind != NOISELESS}
    distribution = (
        parse_distribution(match[4], noisy)
        if match[3] == "~"
        else (NOISELESS, parse_formula(match[4]))
    )
    return Measurement(checked_name(match[2]), parse_formula(period), distribution, where)  # type: ignore[arg-type]


def _species(draft: Draft, dollar: str, name: str, where: str) -> None:
    draft.add_species(checked_name(name), where)
    if dollar:
        draft.boundary.add(name)


def _reaction(draft: Draft, scheme: str, statements: deque[str], where: str) -> None:
    def next_is_law() -> bool:
        law = statements[0] if statements else ""
        other = any(form.fullmatch(law) for form in (_DEFINITION, _DRIVE, EVENT))
        other = other or bool(_MEASUREMENT.match(law) and ":" in law)
        return bool(law) and not other and not _ARROW.search(law)

    label = _LABEL.match(scheme)
    name = checked_name(label[1]) if label else ""
    sides = _ARROW.split(scheme[label.end() if label else 0 :])
    if len(sides) != 2:
        raise ModelError(f"{shorten(scheme)!r} has several arrows; write one reaction per line")
    left, right = (_side(draft, side, where) for side in sides)
    if not next_is_law():
        raise ModelError(
            f"the propensity of {shorten(scheme)!r} is missing; put it after a semicolon, "
            "as in 'A -> B; k*A'"
        )
    laws = [statements.popleft()]
    if "<" in scheme:
        laws = [laws[0], statements.popleft()] if next_is_law() else split_commas(laws[0])
        if len(laws) != 2:
            raise ModelError(
                "'<->' needs two propensities, as in 'A <-> B; kf*A, kr*B', because a net rate "
                "does not fix the noise; or write two reactions"
            )
    draft.add_reaction(Reaction(left, right, parse_formula(laws[0]), name, where))
    for law in laws[1:]:
        draft.add_reaction(
            Reaction(right, left, parse_formula(law), name and f"{name}_back", where)
        )


def _side(draft: Draft, text: str, where: str) -> Side:
    if text.strip() in ("", "0", "∅", "Ø", "ø"):
        return ()
    counts: Counter[str] = Counter()
    for term in (term.strip() for term in text.split("+")):
        match = _TERM.fullmatch(term)
        if not match and re.fullmatch(rf"(?:{NAME}\s*\(.*\)|{NAME}|\(.*\))[\s*]+\$?{NAME}", term):
            raise ModelError(
                f"{shorten(term)!r} has a stoichiometry that is no whole number. For a burst of "
                "random size, write a reaction for each size, as in '-> 2 P; k*p2', or let a "
                "short-lived species make it: '-> M; k', 'M -> ; 1000*M', 'M -> M + P; 1000*b*M' "
                "gives geometric bursts with the mean b"
            )
        if not match:
            hint = "write terms such as '2 A + B', and put ';' before the propensity"
            hint = "it has a decimal comma" if re.search(r"\d,\d", term) else hint
            raise ModelError(f"cannot read {shorten(term)!r} as a species; {hint}")
        count = float(match[1] or 1)
        if count < 1 or not count.is_integer() or re.fullmatch(NUMBER, term):
            raise ModelError(
                f"{shorten(term)!r} has a zero, fractional or unclear stoichiometry; "
                "write a whole number, a space and the species"
            )
        _species(draft, match[2], match[3], where)
        counts[match[3]] += int(count)
    return tuple(counts.items())
