"""Which prediction people want. Their score is the number itself, or the log-odds of the last class."""

import re
from collections.abc import Sequence
from typing import Literal

from torchperf.errors import InputError
from torchperf.tables.io.cells import YES, fold, with_synonyms

_WELCOME = re.compile(
    r"good|approved?|accept(ed)?|granted|admit(ted)?|hired|pass(ed)?|eligible|creditworthy|(fully |re)?paid"
)
_UNWELCOME = re.compile(
    r"bad|default(ed)?|(charged|written)[ _-]off|reject(ed)?|denied|declined|fraud|fail(ed)?"
)


def last_class(classes: Sequence[str], wants: str | None) -> str:
    """Choose the class to score: the one named, else one whose name is sought or shunned, else the last."""
    if wants is not None and fold(wants) in classes:
        return fold(wants)
    telling = (name for words in (_WELCOME, _UNWELCOME) for name in classes if words.fullmatch(name))
    return next(telling, classes[-1])


def wish(target: str, classes: Sequence[str], wants: str) -> str:
    """Describe the wanted prediction, in words that follow "people want"."""
    if len(classes) > 2:
        return f"a {wants} probability of {target} = {classes[-1]!r}"
    if classes:
        return f"the prediction {target} = {classes[wants == 'high']!r}"
    return f"a {wants} predicted {target}"


def subject_of(target: str, classes: Sequence[str], wants: str) -> str:
    return f"The model predicts {target}, and people are taken to want {wish(target, classes, wants)}."


def direction(target: str, classes: Sequence[str], wants: str | None) -> Literal["low", "high"]:
    """Decide whether people want a low or a high score: as stated, else as the names say, else low."""
    if wants is None:
        name = re.sub(r"^(is|was|loan)[ _]?", "", fold(target)) if classes and classes[-1] in YES else ""
        sought = any(_WELCOME.fullmatch(text) for text in (name, *classes[-1:]))
        return "high" if sought or (len(classes) == 2 and _UNWELCOME.fullmatch(classes[0])) else "low"
    wanted = fold(str(wants))
    if len(classes) > 2 and wanted == classes[-1]:
        return "high"
    if wanted in ("low", "high"):
        return "low" if wanted == "low" else "high"
    if len(classes) != 2 or (label := with_synonyms([*classes]).get(wanted)) is None:
        named = f", or one of the classes {', '.join(map(repr, classes))}" if classes else ""
        raise InputError(f"--wants takes low or high{named}; not {wants!r}.")
    return "high" if label else "low"
