"""The card's memory, and CuPy's pool on top of it.

The pool rounds a request up, and serves it from the smallest free chunk that will do, which it
splits. It keeps what is freed. When the card is full it returns the blocks that are wholly free,
collects garbage, and tries again. A block of which any chunk is in use stays.
"""

import collections
import gc
import os
import weakref

from cupy import _state

CAPACITY = int(os.environ.get("DOUBLE_GPU_BYTES", 2**32))
UNIT = 512
taken = collections.Counter()  # Bytes of the "card", their "peak", and those "pinned" on the host.
pooled = [True]  # Whether arrays come from the pool, at each level of `using_allocator`.
_known = set()  # The arrays that own a part of the card, by their id.


class OutOfMemoryError(MemoryError):
    pass


class Block:
    """Its chunks are lists of a size, and of whether it is in use."""

    def __init__(self, size):
        self.chunks = [[size, False]]
        take(self, size)

    def join_free_neighbours(self):
        joined = self.chunks[:1]
        for chunk in self.chunks[1:]:
            if chunk[1] or joined[-1][1]:
                joined.append(chunk)
            else:
                joined[-1][0] += chunk[0]
        self.chunks = joined


class Pool:
    def __init__(self):
        self._blocks, self._freed, self._open = set(), [], set()

    def free_all_blocks(self):
        _state.queue().run()  # Freeing waits for the card. Here, queued work also holds its arrays.
        self._collect()
        whole = {block for block in self._open if len(block.chunks) == 1}
        self._blocks -= whole
        self._open -= whole

    def _serve(self, owner, size):
        self._collect()
        fitting = ((c[0], id(c), b, c) for b in self._open for c in b.chunks if not c[1])
        _, _, block, chunk = min((f for f in fitting if f[0] >= size), default=(0, 0, None, None))
        if not block:
            block = self._new_block(size)
            chunk = block.chunks[0]
        if chunk[0] > size:
            place = next(i for i, each in enumerate(block.chunks) if each is chunk)
            block.chunks.insert(place + 1, [chunk[0] - size, False])
        chunk[:] = size, True
        if all(used for _, used in block.chunks):
            self._open.discard(block)
        weakref.finalize(owner, self._freed.append, (block, chunk))

    def _collect(self):
        while self._freed:
            block, chunk = self._freed.pop()
            chunk[1] = False
            block.join_free_neighbours()
            self._open.add(block)

    def _new_block(self, size):
        for remedy in (self.free_all_blocks, gc.collect, self.free_all_blocks):
            if taken["card"] + size > CAPACITY:
                remedy()
        if taken["card"] + size > CAPACITY:
            raise OutOfMemoryError(f"allocating {size} bytes, with {taken['card']} so far")
        self._blocks.add(block := Block(size))
        return block


class PinnedPool:
    def free_all_blocks(self):
        pass


pool, pinned_pool = Pool(), PinnedPool()


def held(host):
    """An array that the card now holds, unless it is a view of one that it does."""
    owner = _state.owner_of(host)
    if id(owner) not in _known:
        allocate(owner, owner.nbytes)
        _known.add(id(owner))
        weakref.finalize(owner, _known.discard, id(owner))
    return host


def allocate(owner, size):
    if size:
        (pool._serve if pooled[-1] else take)(owner, -(-size // UNIT) * UNIT)


def take(owner, size):
    """As cudaMalloc does, which knows nothing of the pool."""
    from cupy.cuda.runtime import CUDARuntimeError

    if taken["card"] + size > CAPACITY:
        raise CUDARuntimeError(2)
    _count(owner, "card", size)
    taken["peak"] = max(taken["peak"], taken["card"])


def pin(owner, size):
    _count(owner, "pinned", size)


def _count(owner, kind, size):
    taken[kind] += size
    weakref.finalize(owner, taken.subtract, {kind: size})
