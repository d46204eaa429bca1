import os as _os

_NAMES = {
    2: "cudaErrorMemoryAllocation: out of memory",
    35: "cudaErrorInsufficientDriver: CUDA driver version is insufficient for CUDA runtime version",
    100: "cudaErrorNoDevice: no CUDA-capable device is detected",
    900: "cudaErrorStreamCaptureUnsupported: operation not permitted when stream is capturing",
}


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(_NAMES[status])
        self.status = status


def driverGetVersion():
    return 12020


def getDeviceCount():
    if status := int(_os.environ.get("DOUBLE_GPU_STATUS", 0)):
        raise CUDARuntimeError(status)
    return int(_os.environ.get("DOUBLE_GPU_COUNT", 4))


def getDeviceProperties(device):
    return {"name": b"test double"}
