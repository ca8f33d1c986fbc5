"""Users' words, made safe for a C identifier or a comment."""

import re
import unicodedata
from collections.abc import Iterable

from kalmanac.errors import InputError

_LONGEST = 40
# A file of one of these names would hide a header that the exported files, or their users, include.
_HEADERS = (
    "assert",
    "features",
    "float",
    "limits",
    "math",
    "stddef",
    "stdint",
    "stdio",
    "stdlib",
    "string",
    "time",
)


def check_name(name: object) -> str:
    """The name of the files, and the start of every identifier. It is refused, never altered."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise InputError(
            f"name is {name!r:.80}, but must be a C identifier: a letter, then up to 63 letters, "
            "digits and underscores."
        )
    if name.lower() in _HEADERS:
        raise InputError(
            f"{name}.h would hide the standard header of that name. Choose another name."
        )
    return name


def _spelled(text: str) -> str:
    """Accents dropped, and Greek letters by name."""

    def letter(character: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        if greek:
            return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
        return "" if unicodedata.combining(character) else character

    return "".join(map(letter, unicodedata.normalize("NFKD", text)))


def comment(text: str) -> str:
    """Without the characters that could end a comment, join two lines or make a trigraph."""
    return re.sub(r"[^ -~]|[*?\\]", "_", _spelled(text))[: 2 * _LONGEST].strip()


def identifiers(texts: Iterable[str], *, upper: bool = False) -> list[str]:
    """Distinct tails for identifiers. A text that is one already keeps its spelling."""
    texts = [text.upper() if upper and text.isascii() else text for text in texts]
    words = ["_".join(re.findall(r"[A-Za-z0-9]+", _spelled(text)))[:_LONGEST] for text in texts]
    words = [word.upper() if upper else word for word in words]
    plain = {text for text in texts if re.fullmatch(r"\w+", text, re.ASCII)}
    chosen: list[str] = []
    for i, (text, word) in enumerate(zip(texts, words, strict=True)):
        if text in plain and text not in chosen:
            word = text
        else:
            word = word or str(i)
            while word in plain or word in chosen:
                word += f"_{i}"
        chosen.append(word)
    return chosen
