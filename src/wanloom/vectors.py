"""Arrays of numbers that compiled modules work on without boxing them.

They are librt's `vec`. NumPy reads one without a copy, and `floats` and `ints` copy one from NumPy in one step.
"""

from collections.abc import Iterable
from types import FunctionType

from librt.vecs import extend, vec
from mypy_extensions import i64


def floats(values: Iterable[float]) -> vec[float]:
    return vec[float](values)


def ints(values: Iterable[int]) -> vec[i64]:
    return vec[i64](values)


def filled(value: float, count: i64) -> vec[float]:
    return vec[float]([value] * count)


def filled_ints(value: i64, count: i64) -> vec[i64]:
    return vec[i64]([value] * count)


def total(values: vec[float]) -> float:
    found = 0.0
    for value in values:
        found += value
    return found


def total_at(values: vec[float], indexes: tuple[int, ...]) -> float:
    found = 0.0
    for index in indexes:
        found += values[index]
    return found


def add_scaled(values: vec[float], others: vec[float], factor: float) -> None:
    for index in range(len(values)):
        values[index] += factor * others[index]


def least_at(values: vec[i64], indexes: tuple[int, ...]) -> i64:
    found = values[indexes[0]]
    for index in indexes:
        if values[index] < found:
            found = values[index]
    return found


def add_at(values: vec[i64], indexes: tuple[int, ...], amount: i64) -> None:
    for index in indexes:
        values[index] += amount


def place_in(numbers: vec[i64], value: i64) -> i64:
    """The index at which a value is, or would be inserted, in distinct numbers that ascend from 0 or more."""
    high: i64 = len(numbers)
    if not high or value > numbers[high - 1]:
        return high
    # Where few numbers are left out, that leaves little to search.
    low, high = max(high - 1 - (numbers[high - 1] - value), 0), min(high, value)
    while low < high:
        middle = (low + high) >> 1
        if numbers[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


def places_in(numbers: vec[i64], wanted: vec[i64]) -> vec[i64]:
    """The index of each of the wanted numbers, or nothing if one is missing. Both are distinct, and ascend."""
    places, count = filled_ints(0, len(wanted)), len(numbers)
    low: i64 = 0
    for index in range(len(wanted)):
        value = wanted[index]
        if low == count or value < numbers[low]:
            return vec[i64]()
        high = min(low + value - numbers[low], count - 1)
        while numbers[high] != value:
            if low == high:
                return vec[i64]()
            if numbers[middle := (low + high) >> 1] < value:
                low = middle + 1
            else:
                high = middle
        places[index], low = high, high + 1
    return places


def union(first: vec[i64], second: vec[i64]) -> vec[i64]:
    """The numbers of both, which ascend."""
    found = filled_ints(0, len(first) + len(second))
    count: i64 = 0
    index: i64 = 0
    for value in second:
        while index < len(first) and first[index] <= value:
            if first[index] < value:
                found[count] = first[index]
                count += 1
            index += 1
        found[count] = value
        count += 1
    return extend(found[:count], first[index:])


class Heap:
    """A priority queue of whole numbers. The least key comes first, and of equal keys the least number."""

    def __init__(self, expected: i64) -> None:
        self._keys = filled(0.0, expected + 1)
        self._items = filled_ints(0, expected + 1)
        self.count: i64 = 0

    @property
    def least_key(self) -> float:
        return self._keys[0]

    def push(self, key: float, item: i64) -> None:
        if self.count == len(self._keys):
            self._keys, self._items = floats([*self._keys, 0.0] * 2), ints([*self._items, 0] * 2)
        keys, items, place = self._keys, self._items, self.count
        self.count += 1
        while place:
            parent = (place - 1) >> 1
            if keys[parent] < key or (keys[parent] == key and items[parent] <= item):
                break
            keys[place], items[place] = keys[parent], items[parent]
            place = parent
        keys[place], items[place] = key, item

    def pop(self) -> i64:
        first = self._items[0]
        self.count -= 1
        self._sink(0, self._keys[self.count], self._items[self.count])
        return first

    def fill(self, keys: vec[float]) -> None:
        """Hold just the indexes of these keys."""
        self._keys, self._items, self.count = keys[:], vec[i64]([index for index in range(len(keys))]), len(keys)
        for place in range((self.count >> 1) - 1, -1, -1):
            self._sink(place, self._keys[place], self._items[place])

    def _sink(self, place: i64, key: float, item: i64) -> None:
        keys, items, count = self._keys, self._items, self.count
        while (child := 2 * place + 1) < count:
            other = child + 1
            if other < count and (
                keys[other] < keys[child] or (keys[other] == keys[child] and items[other] < items[child])
            ):
                child = other
            if key < keys[child] or (key == keys[child] and item <= items[child]):
                break
            keys[place], items[place] = keys[child], items[child]
            place = child
        keys[place], items[place] = key, item


IS_COMPILED = not isinstance(total, FunctionType)
