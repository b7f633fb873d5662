"""Fit the ways out that a message offers to the call in hand.

Code that many calls share cannot know which options its caller has. So it offers every way out, in
Python's spelling: ``discount=``, ``method="grid"`` or ``grid()``. Here each of those is respelt
for the reader, or the alternative that holds it is taken out of its sentence.
"""

import inspect
import itertools
import re
import sys
import traceback
from collections.abc import Callable
from functools import cache
from types import CodeType, FrameType
from typing import NamedTuple


class Offer(NamedTuple):
    """The `text` by which a `sentence` offers an option or a call, and its parts."""

    text: str
    name: str
    value: str
    is_call: bool
    sentence: str


#: Gives an offer's new text and the place where it goes, or None if the reader cannot take it up.
Spelling = Callable[[Offer], tuple[str, str] | None]

_QUOTED = r"""'[^']*'|"[^"]*\""""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_OFFER = re.compile(
    rf"""(?<![\w=])(?:{_QUOTED})  # The user's own text.
    | (?<![^\s(]) (?P<name>[a-z][a-z0-9_]+) (?:
        =(?P<value>{_QUOTED}|{_NUMBER}|\[\]|True|False|[a-z_]+\.[a-z_]+|)(?![\w=])
        | \((?P<arguments>(?:[^()]|\([^()]*\))*)\)
        | (?<=error_tube)
    )""",
    re.VERBOSE,
)
#: Without one of these before it, ``name=3`` states a value, as in "at x=3".
_BEFORE_NUMBER = re.compile(r"\b(pass|use|with|need|which|or|and) $", re.IGNORECASE)
_KEPT, _GONE = "\ue000", "\ue001"
_BETWEEN_CLAUSES = re.compile(
    rf"(, or |, and |; |(?<={_GONE}) or |, (?=(?:add|allow|call|count|pass|rewrite|use) ))"
)
_CONDITION = re.compile(r"(if|for|to|with) ", re.IGNORECASE)

#: The calls that make an argument, whose options can still be set one step back.
_MAKERS = {
    "error": ("error_system",),
    "system": ("error_system",),
    "lpv": ("lift", "fit_lpv"),
    "model": ("lift", "edmd", "fit_lpv"),
    "observables": ("monomials", "rbf"),
    "data": ("read_data",),
    "controller": ("state_feedback", "mpc"),
    "controllers": ("state_feedback", "mpc"),
}


def reworded(message: str, spell: Spelling) -> str:
    """Return the message with each offer respelt, and without those that cannot be taken up."""
    first, *others = re.split(r"(?<=\.) (?=[A-Za-z])", message)
    cause = _BETWEEN_CLAUSES.split(first)[0]  # What went wrong must stay, whatever it names.
    sentences = [_pruned(_respelt(first, spell, len(cause))) or f"{cause}."]
    sentences += [_pruned(_respelt(sentence, spell, 0)) for sentence in others]
    return " ".join(filter(None, sentences)).replace(_KEPT, "")


def _respelt(sentence: str, spell: Spelling, protected: int) -> str:
    places = []

    def respell(match: re.Match[str]) -> str:
        text, name, value = match[0], match["name"], match["value"]
        is_number = value and value[0] in "-0123456789"
        if not name or (is_number and not _BEFORE_NUMBER.search(sentence[: match.start()])):
            return text
        given = match["arguments"] if value is None else value
        found = spell(Offer(text, name, given or "", value is None, sentence))
        if found is None:
            return text if match.start() < protected else _GONE
        places.append(found[1])
        return _KEPT + "".join(found)

    result = _OFFER.sub(respell, sentence)
    for place in filter(None, set(places)):  # Say it once, after the last offer that goes there.
        result = result.replace(place, "", places.count(place) - 1)
    return result


def _pruned(sentence: str) -> str:
    """Take out the offers that are gone: alone from a list of offers, or else with their clause."""
    if _GONE not in sentence:
        return sentence
    sentence = re.sub(rf"{_GONE}(,| or) (?=[{_KEPT}{_GONE}])", "", sentence)
    sentence = re.sub(rf"(?<!,) or (another )?{_GONE}", "", sentence).removesuffix(".")
    parts = ["", *_BETWEEN_CLAUSES.split(sentence)]
    pairs = zip(parts[::2], parts[1::2], strict=True)
    kept = [(joint, clause) for joint, clause in pairs if _GONE not in clause]
    while kept and _CONDITION.match(kept[-1][1]):
        kept.pop()
    if not kept:
        return ""
    text = kept[0][1]
    for (_, before), (joint, clause) in itertools.pairwise(kept):
        ends_list = joint == ", " and clause is kept[-1][1]
        text += (", " if _CONDITION.match(before) else ", or " if ends_list else joint) + clause
    return f"{text[0].upper() if _GONE in parts[1] else text[0]}{text[1:]}."


def for_the_caller(message: str) -> str:
    """Reword a message for the public function or method through which the package was entered."""
    entry = _own_frames()[0]
    code, own = entry.f_code, _arguments(entry.f_code)
    if "self" in own and code.co_name != "__init__":
        own += ("controller" if ".controllers." in entry.f_globals["__name__"] else "lpv",)
    elif public_calls().get(code.co_name) is not code:
        return message  # The command has its own spelling.
    return reworded(message, python_spelling(own))


def python_spelling(own: tuple[str, ...]) -> Spelling:
    """Return the spelling for a call that has these arguments."""
    makers = list(dict.fromkeys(maker for name in own for maker in _MAKERS.get(name, ())))

    def spell(offer: Offer) -> tuple[str, str] | None:
        owners = [call for call, code in public_calls().items() if offer.name in _arguments(code)]
        named = set(re.findall(r"\w+", offer.sentence.lower())) & set(owners)
        is_timebase = offer.name == "dt" and offer.value  # It describes a system, as dt=0 does.
        if offer.is_call or is_timebase or offer.name in own or named or not owners:
            return offer.text, ""
        earlier = [maker for maker in makers if maker in owners]
        return (offer.text, f" (in {' or '.join(earlier)})") if earlier else None

    return spell


def call_in_hand() -> str | None:
    """Return the name of the outermost public function that is running."""
    codes = (frame.f_code for frame in _own_frames())
    return next((code.co_name for code in codes if public_calls().get(code.co_name) is code), None)


def caller_level() -> int:
    """Return the `stacklevel`, for the function that asks, of the line that entered the package."""
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    return frames.index(_own_frames()[0]) + 1


def _own_frames() -> list[FrameType]:
    """Return this package's frames on the stack, the outermost first."""
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    return [
        f for f in frames[::-1] if str(f.f_globals.get("__name__")).startswith(f"{__package__}.")
    ]


@cache
def public_calls() -> dict[str, CodeType]:
    """Return the code of each function that the package exports."""
    package = sys.modules[str(__package__)]
    exports = {name: inspect.unwrap(getattr(package, name)) for name in package.__all__}
    return {name: value.__code__ for name, value in exports.items() if inspect.isfunction(value)}


def _arguments(code: CodeType) -> tuple[str, ...]:
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
