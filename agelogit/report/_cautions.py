"""The cautions of a page: findings in a reader's words, each code once, and the caller's notes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from agelogit._findings import Finding
from agelogit._utils import Voice


@dataclass(frozen=True)
class Notes:
    """What a caller adds to a page. The command passes one as `notes`, to add findings too."""

    texts: Sequence[str] = ()  # shown as they are
    findings: Sequence[Finding] = ()  # those that the model does not keep, such as the file's
    voice: Voice = field(default_factory=Voice)  # for the software's own messages

    @classmethod
    def of(cls, notes: Iterable[str]) -> "Notes":
        if isinstance(notes, Notes):
            return notes
        return cls([notes] if isinstance(notes, str) else [str(note) for note in notes])

    def __iter__(self) -> Iterator[str]:
        yield from self.texts
        yield from (one.public().text(self.voice) for one in self.findings)
