"""Accounting for a run's `seq` numbers."""

_MOST_REMEMBERED = 100_000


class Sequence:
    """Tells new spectra from old ones, and counts those that never came.

    A rejected spectrum does not move the sequence on, since its number may be as wrong as the
    rest of it, and it may be sent again. It is only remembered, so as not to count as missing too.
    """

    def __init__(self) -> None:
        self.next = 0
        self.missing = 0
        self._rejected: set[int] = set()

    def number(self, seq: int | None) -> int:
        """`seq`, or for an instrument that sends none, the place in order of arrival."""
        return self.next + len(self._rejected) if seq is None else seq

    def reject(self, seq: int) -> None:
        if seq >= self.next and len(self._rejected) < _MOST_REMEMBERED:
            self._rejected.add(seq)

    def accept(self, seq: int) -> int:
        """Move past `seq`, and return how many spectra before it are newly missing."""
        lost = self.skip_to(seq)
        self._rejected.discard(seq)
        self.next = seq + 1
        return lost

    def skip_to(self, seq: int) -> int:
        if seq <= self.next:
            return 0
        explained = {rejected for rejected in self._rejected if rejected < seq}
        self._rejected -= explained
        lost = seq - self.next - len(explained)
        self.missing += lost
        self.next = seq
        return lost
