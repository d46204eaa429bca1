"""Velocity fields that other codes saved, read one plane at a time."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcinst.errors import InputError
from hpcinst.storage.files import check_version
from hpcinst.storage.xdmf import AXES

_COMPONENT_NAMES = ("u v w", "ux uy uz", "vx vy vz", "u_x u_y u_z", "u0 u1 u2", "u1 u2 u3")


class InitialField:
    """An array, `FILE.npy` or `FILE.h5[:DATASET]`, on a cubic grid indexed by x, y and z."""

    def __init__(self, source: Any) -> None:
        self._name = source if isinstance(source, str) else "the array"
        self._parts = self._open(source) if isinstance(source, str) else [source]
        shape = self._parts[0].shape
        shape = (3, *shape) if len(self._parts) == 3 else shape
        if any(part.dtype.kind not in "fiu" for part in self._parts):
            raise self._error(
                f"holds {self._parts[0].dtype} values; save a real field in physical space"
            )
        first = len(shape) == 4 and shape == (3, *[shape[-1]] * 3)
        last = len(shape) == 4 and shape == (*[shape[0]] * 3, 3)
        if first == last or any(part.shape != self._parts[0].shape for part in self._parts):
            problem = "is ambiguous" if first else "is not that of a vector field on a cubic grid"
            raise self._error(
                f"has the shape {shape}, which {problem}; save (3, n, n, n) or (n, n, n, "
                "3) with n > 3"
            )
        self.size, self._components_first = shape[1], first
        self._ours = getattr(self._parts[0], "attrs", {}).get("axes") == AXES

    def plane(self, x: int) -> np.ndarray:
        """(3, size, size)"""
        data = self._parts[0]
        if self._ours:
            values = np.fft.ifftshift(data[:, :, (x + self.size // 2) % self.size].T, axes=(1, 2))
        elif len(self._parts) == 3:
            values = np.stack([part[x] for part in self._parts])
        else:
            values = data[:, x] if self._components_first else np.moveaxis(data[x], -1, 0)
        if not np.isfinite(values).all():
            raise self._error("holds NaN or infinite values; save it again from a healthy run")
        return np.ascontiguousarray(values, np.float64)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for x in range(self.size):
            digest.update(self.plane(x).tobytes())
        return f"field {digest.hexdigest()[:16]}"

    def _open(self, source: str) -> Sequence[Any]:
        name, dataset = source, ""
        if not Path(source).exists() and (match := re.fullmatch(r"(.+):([^:]+)", source)):
            name, dataset = match.groups()
        path = Path(name, "result.h5") if Path(name).is_dir() else Path(name)
        if not path.is_file():
            raise self._error("does not exist; give rest, taylor-green, or a file")
        try:
            if not h5py.is_hdf5(path):
                return [np.lib.format.open_memmap(path, mode="r")]  # This never unpickles.
            file = h5py.File(path, "r", locking=False)
            if "versions" in file.attrs and "format_version" in file.attrs:
                check_version(path, file.attrs["format_version"])
                dataset = dataset or "velocity"
            return self._find(file, dataset)
        except InputError:
            raise
        except (OSError, ValueError, EOFError) as error:
            raise self._error(
                f"is not a plain .npy or HDF5 array ({error}); save it with numpy.save"
            ) from None

    def _find(self, file: h5py.File, wanted: str) -> Sequence[Any]:
        found: dict[str, Any] = {}
        file.visititems(
            lambda name, item: found.update({name: item}) if getattr(item, "ndim", 0) > 2 else None
        )
        if wanted.strip("/") in found:
            return [found[wanted.strip("/")]]
        options = [[item] for item in found.values() if item.ndim == 4]
        scalars = {name.lower(): item for name, item in found.items() if item.ndim == 3}
        for prefix in {name[: name.rfind("/") + 1] for name in scalars}:
            for names in _COMPONENT_NAMES:
                if all(prefix + name in scalars for name in names.split()):
                    options.append([scalars[prefix + name] for name in names.split()])
        if wanted:
            options = [
                parts for parts in options if parts[0].parent.name == "/" + wanted.strip("/")
            ]
        if len(options) != 1:
            raise self._error(
                f"has no single velocity field (it holds: {', '.join(found) or 'no field'}); "
                "name one as FILE:DATASET"
            )
        return options[0]

    def _error(self, problem: str) -> InputError:
        return InputError(f"initial: {self._name} {problem}")
