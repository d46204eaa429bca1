import numpy as _numpy

from cupy import _state
from cupy._array import raw as _raw

CUFFT_C2C, CUFFT_Z2Z, CUFFT_FORWARD, CUFFT_INVERSE = 0x29, 0x69, -1, 1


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
        entry, line = _numpy.ogrid[: shape[0], :batch]
        self._source, self._target = entry * istride + line * idist, entry * ostride + line * odist

    def fft(self, a, out, direction):
        a, out = _raw(a), _raw(out)
        for array in (a, out):
            if not array.flags.c_contiguous or array.dtype != self._dtype:
                raise ValueError("a plan takes contiguous operands of its own type")
        if a.ctypes.data == out.ctypes.data:
            assert _numpy.array_equal(self._source, self._target)
        else:
            assert not _numpy.shares_memory(a, out)
        lines = a.reshape(-1)[self._source]
        transform = {CUFFT_FORWARD: _numpy.fft.fft, CUFFT_INVERSE: _numpy.fft.ifft}[direction]
        with _numpy.errstate(all="ignore"):
            result = transform(lines, axis=0, norm="backward" if direction < 0 else "forward")
        out.reshape(-1)[self._target] = result
        _state.work()
