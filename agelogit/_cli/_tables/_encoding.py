"""Find the encoding of a text file."""

import codecs
import re
from collections.abc import Sequence
from itertools import islice

from agelogit._utils import import_extra

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("gbk", "cp932", "cp949", "cp950", "cp874", "mac_roman"),
]
_BEYOND_ASCII = re.compile(rb"[A-Za-z]?[\x80-\xff]+[A-Za-z]?")
_WESTERN_PAIR = re.compile("[A-Za-z](ç[ãõ]|[äöü]ß|ää|öö|éé|ñ[áéíóú])[a-z]?".encode("cp1252"))
_SAMPLE = 20_000
_BLOCK = 2**22
# Male, female, yes, no, present and absent: too short for the detector, and in most cohorts.
_USUAL_LEVELS = {
    "gbk": "男 女 男性 女性 是 否 有 无",
    "cp950": "男 女 男性 女性 是 否 有 無",
    "cp932": "男 女 男性 女性 はい いいえ 有 無 あり なし",
    "cp949": "남 여 남자 여자 남성 여성 예 아니오 유 무",
    "cp1251": "м ж муж жен да нет есть так ні",
}


def find_encoding(content: bytes, given: str | None, words: Sequence[str]) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. The file is expected to hold some of `words`."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding, False
    if given:
        return given, False
    start = content[:_SAMPLE]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return encoding, False
    if content.isascii() or is_utf8(content):
        return "utf-8", False
    for encoding in _CODE_PAGES:
        if any(_holds(content, word, encoding) for word in words if not word.isascii()):
            return encoding, True
    pieces = [match[0] for match in islice(_BEYOND_ASCII.finditer(content), _SAMPLE)]
    # Chance can make UTF-8 of a letter or two, but not of a word. The other bytes are damage.
    if any(is_utf8(piece) and _is_word(piece.decode()) for piece in set(pieces)):
        return "utf-8", False
    return _code_page(content, pieces), True


def is_utf8(content: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), _BLOCK):  # the whole text could take four times as much
            decoder.decode(content[start : start + _BLOCK])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _is_word(text: str) -> bool:
    return len(text) > 2 or any(letter.isascii() for letter in text)


def _holds(content: bytes, word: str, encoding: str) -> bool:
    try:
        return word.encode(encoding) in content
    except UnicodeEncodeError:
        return False


def _code_page(content: bytes, pieces: list[bytes]) -> str:
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    words = dict.fromkeys(re.split(rb"[,;\t\"]", b",".join(islice(lines, _SAMPLE))))
    foreign = [word for word in words if not word.isascii()]
    for encoding, levels in _USUAL_LEVELS.items():
        cells = {word.decode(encoding, "replace").strip().casefold() for word in foreign}
        if len(cells.intersection(levels.split())) > 1:  # one could be chance
            return encoding
    # Lone accents in Latin words say too little for the detector. Western is then the likeliest.
    if all(sum(byte > 0x7F for byte in x) == 1 or _WESTERN_PAIR.fullmatch(x) for x in pieces):
        return _CODE_PAGES[0]
    detector = import_extra("charset_normalizer", "cli")
    best = detector.from_bytes(b" ".join(foreign), cp_isolation=_CODE_PAGES).best()
    return _CODE_PAGES[0] if best is None else str(best.encoding)
