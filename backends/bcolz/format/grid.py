"""How an array is cut into chunks, and where those lie in its `.npy` bytes."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
from msgspec import Struct

from backends.errors import Damaged
from backends.tree import Bytes

Box = tuple[range, ...]  # the indices on each axis, ascending
_LARGEST_READ = 8 << 20


class Grid(Struct, frozen=True):
    """Chunks are numbered in C order, whatever the order of the elements inside them."""

    shape: tuple[int, ...]
    chunkshape: tuple[int, ...]
    itemsize: int
    fortran_order: bool = False

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // step) for n, step in zip(self.shape, self.chunkshape, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunkshape) * self.itemsize

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.itemsize

    @property
    def is_tiled(self) -> bool:
        return self.chunkshape[1:] != self.shape[1:]

    @property
    def is_linear(self) -> bool:
        """Whether the chunks, end to end, are the array in C order."""
        return not self.is_tiled and (not self.fortran_order or len(self.shape) == 1)

    @property
    def element(self) -> np.dtype:
        """Opaque, so that every bit pattern is copied as it is."""
        return np.dtype((np.void, self.itemsize))

    def box(self, index: int) -> Box:
        ranges = []
        for length, step, count in zip(
            self.shape[::-1], self.chunkshape[::-1], self.counts[::-1], strict=True
        ):
            index, position = divmod(index, count)
            ranges.append(range(position * step, min(position * step + step, length)))
        return tuple(ranges[::-1])

    def stored_bytes(self, index: int) -> int:
        """Tiles are padded at the edges; otherwise the last chunk is short."""
        if self.is_tiled:
            return self.chunk_bytes
        return min(self.chunk_bytes, self.nbytes - index * self.chunk_bytes)

    def touching(self, box: Box) -> Iterator[int]:
        along: list[Sequence[int]] = []
        for wanted, step in zip(box, self.chunkshape, strict=True):
            if wanted and wanted.step <= step:
                along.append(range(wanted[0] // step, wanted[-1] // step + 1))
            else:
                along.append([position // step for position in wanted])
        counts = self.counts
        for positions in product(*along):
            index = 0
            for position, count in zip(positions, counts, strict=True):
                index = index * count + position
            yield index

    def unpack(self, data: bytes) -> np.ndarray:
        """A chunk's elements, with as many rows as it has."""
        rows, rest = divmod(len(data), self.chunk_bytes // self.chunkshape[0])
        if rest or (self.is_tiled and self.fortran_order and rows < self.chunkshape[0]):
            raise Damaged("it does not hold whole rows")
        shape = (rows, *self.chunkshape[1:])
        return np.frombuffer(data, self.element).reshape(
            shape, order="F" if self.fortran_order else "C"
        )

    def pack(self, elements: np.ndarray) -> bytes:
        if self.is_tiled and elements.shape != self.chunkshape:
            padded = np.zeros(self.chunkshape, self.element)
            padded[tuple(map(slice, elements.shape))] = elements
            elements = padded
        return elements.tobytes("F" if self.fortran_order else "C")


def overlap(box: Box, chunk: Box) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Their common elements, of which there must be some, as an index into each."""
    in_box, in_chunk = [], []
    for wanted, held in zip(box, chunk, strict=True):
        first = max(0, -((wanted.start - held.start) // wanted.step))
        last = max(0, -((wanted.start - held.stop) // wanted.step))
        common = wanted[first:last]
        in_box.append(slice(first, first + len(common)))
        in_chunk.append(slice(common[0] - held.start, common[-1] + 1 - held.start, common.step))
    return tuple(in_box), tuple(in_chunk)


def boxes(shape: tuple[int, ...], start: int, end: int, fortran_order: bool) -> Iterator[Box]:
    """The elements from `start` to `end` of a file, as a few boxes in the file's order."""
    if fortran_order:
        yield from (box[::-1] for box in boxes(shape[::-1], start, end, False))
        return
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while start < end:
        axis = next(
            i for i, step in enumerate(strides) if start % step == 0 and step <= end - start
        )
        at = [start // step % length for step, length in zip(strides, shape, strict=True)]
        count = min((end - start) // strides[axis], shape[axis] - at[axis])
        before = (range(position, position + 1) for position in at[:axis])
        yield *before, range(at[axis], at[axis] + count), *map(range, shape[axis + 1 :])
        start += count * strides[axis]


def gather(
    read: Callable[[int, int], Bytes],
    shape: tuple[int, ...],
    element: np.dtype,
    box: Box,
    fortran_order: bool,
) -> np.ndarray:
    """The elements of a box without gaps, from the bytes of a whole array."""
    if fortran_order:
        return gather(read, shape[::-1], element, box[::-1], False).T
    strides = [math.prod(shape[axis + 1 :]) * element.itemsize for axis in range(len(shape))]
    start = sum(each[0] * step for each, step in zip(box, strides, strict=True))
    end = sum(each[-1] * step for each, step in zip(box, strides, strict=True)) + element.itemsize
    lengths = tuple(map(len, box))
    if end - start <= min(_LARGEST_READ, 64 * element.itemsize * math.prod(lengths)) or (
        end - start == element.itemsize * math.prod(lengths)
    ):
        return np.ndarray(lengths, element, bytes(read(start, end - start)), strides=strides)
    axis = next(axis for axis, length in enumerate(lengths) if length > 1)
    middle = lengths[axis] // 2
    halves = [
        (*box[:axis], half, *box[axis + 1 :]) for half in (box[axis][:middle], box[axis][middle:])
    ]
    return np.concatenate([gather(read, shape, element, half, False) for half in halves], axis)


def choose_chunkshape(shape: tuple[int, ...], itemsize: int, most_bytes: int) -> tuple[int, ...]:
    """As many whole rows as fit, or else equal parts of one row."""
    room = max(1, most_bytes // itemsize)
    steps = []
    for length in shape[:0:-1]:
        parts = -(-length // room)
        steps.append(-(-length // parts))
        room = room // steps[-1] if parts == 1 else 1
    return room, *steps[::-1]
