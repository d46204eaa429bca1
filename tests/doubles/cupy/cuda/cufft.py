import weakref as _weakref

import numpy as _numpy

from cupy import _memory, _state
from cupy._array import raw as _raw

CUFFT_C2C, CUFFT_Z2Z, CUFFT_FORWARD, CUFFT_INVERSE = 0x29, 0x69, -1, 1
_living = _weakref.WeakSet()


class PlanNd:
    def __init__(
        self,
        shape,
        inembed,
        istride,
        idist,
        onembed,
        ostride,
        odist,
        fft_type,
        batch,
        order,
        last_axis,
        last_size,
    ):
        # Without the embeddings, cuFFT ignores the strides.
        assert len(shape) == 1 and inembed == onembed == shape and order == "C"
        assert all(
            type(n) is int and 0 < n < 2**31
            for n in (*shape, istride, idist, ostride, odist, batch)
        )
        self._dtype = {CUFFT_C2C: _numpy.complex64, CUFFT_Z2Z: _numpy.complex128}[fft_type]
        assert (shape[0] - 1) * istride + (batch - 1) * idist < 2**31
        self._layout = shape[0], batch, (istride, idist), (ostride, odist)
        self._work_bytes = shape[0] * batch * _numpy.dtype(self._dtype).itemsize
        _living.add(self)
        _memory.allocate(self, self._work_bytes)

    def fft(self, a, out, direction):
        a, out = _raw(a), _raw(out)
        for array in (a, out):
            if not array.flags.c_contiguous or array.dtype != self._dtype:
                raise ValueError("a plan takes contiguous operands of its own type")
        n, batch, *strides = self._layout
        assert (
            strides[0] == strides[1]
            if a.ctypes.data == out.ctypes.data
            else not _numpy.shares_memory(a, out)
        )
        transform = {CUFFT_FORWARD: _numpy.fft.fft, CUFFT_INVERSE: _numpy.fft.ifft}[direction]

        def run():
            entry, line = _numpy.ogrid[:n, :batch]
            source, target = (entry * stride + line * distance for stride, distance in strides)
            norm = "backward" if direction < 0 else "forward"
            out.reshape(-1)[target] = transform(a.reshape(-1)[source], axis=0, norm=norm)

        _state.work(run)
