"""Streams are lazy: work runs only once something waits for it, so a missing wait shows."""

import collections
import weakref

import numpy

counts = collections.Counter()  # Of launches, transfers and synchronisations.
launches = set()  # The source of each kernel that ran.
_owners = weakref.WeakValueDictionary()  # The allocation of each pointer that was given out.


class Queue:
    def __init__(self):
        self.waiting, self.done, self.captured = collections.deque(), 0, None

    def run(self, until=None):
        assert self.captured is None, "a capture allows nothing that waits or allocates"
        while self.waiting and (until is None or self.done < until):
            self.done += 1
            with numpy.errstate(all="ignore"):
                self.waiting.popleft()()


current = []  # The stack of streams, with the default one first.


def queue():
    return current[-1]._queue


def work(task):
    counts["launch"] += queue().captured is None
    (queue().waiting if queue().captured is None else queue().captured).append(task)


def computed():
    """For an operation that runs at once. A real one would still be in the stream."""
    work(lambda: None)


def wait(reason):
    counts[reason] += 1
    queue().run()


def owner_of(host):
    while isinstance(host.base, numpy.ndarray):
        host = host.base
    return host


def address_of(host):
    _owners[host.ctypes.data] = owner_of(host)
    return host.ctypes.data


def at_address(address, size):
    """Bytes that lie within one allocation, and keep it alive while they are queued."""
    owner = _owners[address]
    return numpy.ndarray(size, numpy.uint8, owner, address - owner.ctypes.data)
