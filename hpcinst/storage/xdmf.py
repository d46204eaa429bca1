"""Fields in HDF5, and the XDMF that shows them to ParaView."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

from hpcinst.parallel.device import Array
from hpcinst.spectral.transform import Transform
from hpcinst.storage.files import write_bytes
from hpcinst.storage.hdf5 import Writer

AXES = "zyxc, centred"


def coordinates(n: int) -> np.ndarray:
    """Saved fields have the origin, where the event is, in their middle."""
    return (np.arange(n) - n // 2) * (2 * math.pi / n)


def put_field(writer: Writer, name: str, transform: Transform, u_hat: np.ndarray) -> None:
    """Save a field from its modes on the host, in the order of axes that XDMF needs."""
    grid = transform.grid
    shift = np.exp(1j * coordinates(grid.n)[0] * grid.wavevectors().sum(axis=1, keepdims=True))
    block = transform.to_physical(grid.device.from_host(u_hat * shift, grid.device.complex))
    corner = 0, grid.y_blocks[grid.columns.rank].start, grid.x_blocks[grid.rows.rank].start, 0
    writer.put_blocks(name, (grid.n,) * 3 + (3,), corner, block.transpose(2, 1, 0, 3), axes=AXES)


def from_saved(field: Array) -> np.ndarray:
    """(3, n, n, n), indexed by x, y and z, with the origin at index 0."""
    return np.fft.ifftshift(np.transpose(field), axes=(1, 2, 3))


def write_xdmf(
    data: Path, n: int, precision: str, frames: Sequence[tuple[float, Mapping[str, str]]]
) -> None:
    """Beside an HDF5 file. A frame is a time, and the dataset for each field's name."""

    def add(
        parent: xml.Element, tag: str, text: str | None = None, **attributes: str
    ) -> xml.Element:
        element = xml.SubElement(parent, tag, attributes)
        element.text = text
        return element

    root = xml.Element("Xdmf", Version="2.0")
    parent = add(root, "Domain")
    if len(frames) > 1:
        parent = add(
            parent, "Grid", Name="history", GridType="Collection", CollectionType="Temporal"
        )
    for index, (time, fields) in enumerate(frames):
        grid = add(parent, "Grid", Name=f"frame{index}", GridType="Uniform")
        add(grid, "Time", Value=repr(float(time)))
        add(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=f"{n} {n} {n}")
        geometry = add(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for value in (float(coordinates(n)[0]), 2 * math.pi / n):
            add(
                geometry,
                "DataItem",
                f"{value} {value} {value}",
                Dimensions="3",
                Format="XML",
                Precision="8",
            )
        for name, dataset in fields.items():
            attribute = add(grid, "Attribute", Name=name, AttributeType="Vector", Center="Node")
            width = "8" if precision == "double" else "4"
            # Named without its folder, so that the result can be moved, to any path.
            add(attribute, "DataItem", f"{data.name}:/{dataset}", Dimensions=f"{n} {n} {n} 3",
                Format="HDF", NumberType="Float", Precision=width)  # fmt: skip
    xml.indent(root)
    write_bytes(data.with_suffix(".xdmf"), xml.tostring(root, "utf-8", xml_declaration=True))
