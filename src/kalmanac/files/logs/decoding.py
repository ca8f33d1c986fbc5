"""Bytes to text, whatever the encoding and the line ends."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator

from kalmanac.errors import InputError, warn

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "gb18030", "cp932", "cp949", "cp950"]
# Bytes that are not UTF-8, as the "surrogateescape" handler leaves them.
_UNDECODED = re.compile("[\udc80-\udcff]")
# The Windows code pages for Latin scripts agree on these: no-break space, degree, micro, square.
_UNIT_SIGNS = set(b"\xa0\xb0\xb5\xb2")


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of a whole file, with ``\\n`` line ends and no byte-order mark."""
    return "".join(decode_blocks([data], name, encoding))


def decode_blocks(blocks: Iterable[bytes], name: str, encoding: str | None = None) -> Iterator[str]:
    """As `decode`, for a file that arrives in blocks cut anywhere."""
    decoder = None
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    try:
        for block in blocks:
            if decoder is None:
                encoding = _marked(block) or encoding or _unmarked_utf16(block)
                decoder = codecs.getincrementaldecoder(encoding)() if encoding else _Guesser(name)
            # Files joined end to end have marks in the middle too.
            yield line_ends.decode(decoder.decode(block)).replace("\ufeff", "")
        yield line_ends.decode(decoder.decode(b"", final=True) if decoder else "", final=True)
    except UnicodeError as error:
        raise InputError(
            f"{name} is not whole {encoding} text ({getattr(error, 'reason', error)}). "  # foreign
            "Name its encoding with --encoding, or save it as UTF-8."
        ) from None


def _marked(start: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and Latin letters in UTF-16 have a zero in every other byte."""
    even, odd = start[0:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > min(len(start), 2000) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class _Guesser(codecs.IncrementalDecoder):
    """UTF-8, until some bytes are not; then the likeliest code page, with a warning."""

    def __init__(self, name: str) -> None:
        self._name, self._warned = name, False
        self._decoder: codecs.IncrementalDecoder = codecs.getincrementaldecoder("utf-8")()
        self._is_utf8 = True

    def decode(self, data: bytes, final: bool = False) -> str:  # type: ignore[override]
        if not self._is_utf8:
            return self._decoder.decode(data, final)
        try:
            return self._decoder.decode(data, final)
        except UnicodeDecodeError:
            data = self._decoder.getstate()[0] + data
        if re.search(rb"[\x00-\x06]", data[:200]):
            raise InputError(f"{self._name} is not text. Export it as CSV.")
        page = _code_page(data)
        if page != "cp1252":
            self._decoder, self._is_utf8 = codecs.getincrementaldecoder(page)("replace"), False
            self._warn(page)
            return self._decoder.decode(data, final)
        # Only the stray bytes are mended, so a file edited in two encodings keeps both.
        text, used = codecs.utf_8_decode(data, "surrogateescape", final)
        self._decoder.setstate((data[used:], 0))
        strays = {ord(sign) - 0xDC00 for sign in _UNDECODED.findall(text)}
        if strays - _UNIT_SIGNS:
            self._warn(page)
        return text.translate({0xDC00 + b: bytes([b]).decode(page, "replace") for b in strays})

    def _warn(self, page: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"{self._name} is not UTF-8, and was read as {page}. If names look wrong, "
                "give its encoding with --encoding."
            )


def _code_page(data: bytes) -> str:
    """Latin scripts have an accent here and there; others have runs of high bytes."""
    lines = b"\n".join([line for line in data[:200_000].splitlines() if not line.isascii()][:200])
    if not re.search("[\udc80-\udcff]{3}|[^\0-\x7f]{4}", lines.decode(errors="surrogateescape")):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(lines, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
