"""A compiled hash index over rows of whole numbers."""

import numpy as np

from qgym.base.compiler import compiled


@compiled
def slot_of(rows: np.ndarray, slots: np.ndarray, key: np.ndarray) -> int:
    """The slot that holds the number of the row equal to `key`, or else the empty one for it."""
    code = np.uint64(0)
    for i in range(rows.shape[1]):
        code = (code + np.uint64(np.int64(key[i]))) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(32)
    slot = np.int64(code >> np.uint64(1)) & (len(slots) - 1)
    while slots[slot] >= 0:
        same = True
        for i in range(rows.shape[1]):
            same &= rows[slots[slot], i] == key[i]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@compiled
def number_row(rows: np.ndarray, slots: np.ndarray, count: int, key: np.ndarray) -> int:
    """The number of the row equal to `key`. A new row is stored, and gets the number `count`."""
    slot = slot_of(rows, slots, key)
    if slots[slot] < 0:
        for i in range(rows.shape[1]):
            rows[count, i] = key[i]
        slots[slot] = count
    return int(slots[slot])


@compiled
def _insert(
    rows: np.ndarray, slots: np.ndarray, count: int, keys: np.ndarray, ids: np.ndarray
) -> int:
    for k in range(len(keys)):
        ids[k] = number_row(rows, slots, count, keys[k])
        count += ids[k] == count
    return count


class RowIndex:
    """Numbers distinct rows in the order of their first appearance."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._rows = np.empty((0, width), np.int32)
        self.slots = np.full(1, -1, np.int32)

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self.count]

    def reserve(self, more: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Make room for `more` rows, and return the first three arguments of `number_row`."""
        if self.count + more > len(self._rows):
            known, room = self.rows, 1 << int(self.count + more).bit_length()
            self.count = 0
            self._rows = np.empty((room, known.shape[1]), np.int32)
            self.slots = np.full(2 * room, -1, np.int32)
            self.add(known)
        return self._rows, self.slots, self.count

    def add(self, keys: np.ndarray) -> np.ndarray:
        """The number of each row of `keys`; new rows get the next ones."""
        self.reserve(len(keys))
        ids = np.empty(len(keys), np.int32)
        keys = np.ascontiguousarray(keys, np.int32)
        self.count = _insert(self._rows, self.slots, self.count, keys, ids)
        return ids
