import numpy as _numpy


def empty_pinned(shape, dtype=float):
    return _numpy.full(shape, 255, dtype)
