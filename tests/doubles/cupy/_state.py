import collections

import numpy

counts = collections.Counter()  # Of transfers and synchronisations.
launches = set()  # The source of each kernel that ran.
queued = [False]  # Whether the stream has work that nothing has waited for.


def work():
    queued[0] = True


def wait(reason):
    counts[reason] += 1
    queued[0] = False


def at_address(address, size):
    import ctypes

    return numpy.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(address))
