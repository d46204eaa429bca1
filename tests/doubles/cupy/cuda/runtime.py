import os as _os


def getDeviceCount():
    return int(_os.environ.get("DOUBLE_GPU_COUNT", 4))


def getDeviceProperties(device):
    return {"name": b"test double"}
