"""Draws a scene with VTK, off screen. It is the extra `render`."""

import functools
import importlib.util
import subprocess
import sys

import numpy as np

from hpcinst.plots.scene import AMBIENT, LIGHTS, SHINE, SHININESS, VIEW, Scene, Surface

_TRIAL = "from hpcinst.plots import opengl as o; assert o.render(o.Scene([], 1), 4).min() > 0.9"


@functools.cache
def obstacle() -> str | None:
    """Why VTK cannot draw here. Without OpenGL it ends the process, so another one tries first."""
    if importlib.util.find_spec("vtkmodules") is None:
        return 'VTK is not installed; in a clone, run pip install ".[render]"'
    try:
        subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, timeout=120, check=True)
    except subprocess.SubprocessError:
        return "VTK finds no OpenGL; install EGL or OSMesa (Debian: libosmesa6)"
    return None


def render(scene: Scene, size: int) -> np.ndarray:
    """Rows from the top, columns, and RGB in [0, 1], on white."""
    import vtkmodules.vtkRenderingOpenGL2  # noqa: F401  It registers the back end.
    from vtkmodules import vtkRenderingCore as core
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkLogger, vtkUnsignedCharArray

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_ERROR)  # It warns that there is no screen.
    renderer, camera = core.vtkRenderer(), core.vtkCamera()
    camera.SetPosition(*(10 * scene.reach * VIEW[2]))
    camera.SetViewUp(*VIEW[1])
    camera.SetParallelProjection(True)
    camera.SetParallelScale(scene.reach)
    camera.SetClippingRange(5 * scene.reach, 15 * scene.reach)
    renderer.SetActiveCamera(camera)
    renderer.SetBackground(1, 1, 1)
    renderer.SetUseDepthPeeling(True)
    renderer.SetMaximumNumberOfPeels(12)
    for direction, power in LIGHTS:
        light = core.vtkLight()
        light.SetPosition(*(direction @ VIEW))
        light.SetIntensity(power)
        renderer.AddLight(light)
    for surface in scene.surfaces:
        renderer.AddActor(_actor(surface))
    window, pixels = core.vtkRenderWindow(), vtkUnsignedCharArray()
    try:
        window.SetOffScreenRendering(True)
        window.SetMultiSamples(0)
        window.SetAlphaBitPlanes(True)
        window.SetSize(size, size)
        window.AddRenderer(renderer)
        window.Render()
        window.GetPixelData(0, 0, size - 1, size - 1, 0, pixels, 0)
    finally:
        window.Finalize()
    return np.asarray(vtk_to_numpy(pixels).reshape(size, size, 3)[::-1] / 255)


def _actor(surface: Surface) -> object:
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
    from vtkmodules.vtkRenderingCore import vtkActor, vtkPolyDataMapper

    points, cells, mesh = vtkPoints(), vtkCellArray(), vtkPolyData()
    points.SetData(numpy_to_vtk(surface.points, deep=True))
    # VTK tells the lit side from the order of the corners.
    a, b, c = surface.points[surface.triangles.T]
    agrees = np.sum(np.cross(b - a, c - a) * surface.normals[surface.triangles[:, 0]]) > 0
    corners = surface.triangles[:, :: 1 if agrees else -1].astype(np.int64).ravel()
    cells.SetData(3, numpy_to_vtkIdTypeArray(corners, deep=True))
    mesh.SetPoints(points)
    mesh.SetPolys(cells)
    colours = np.rint(255 * np.c_[surface.colours, surface.opacities()]).astype(np.uint8)
    mesh.GetPointData().SetScalars(numpy_to_vtk(colours, deep=True))
    mesh.GetPointData().SetNormals(numpy_to_vtk(surface.normals, deep=True))
    mapper, actor = vtkPolyDataMapper(), vtkActor()
    mapper.SetInputData(mesh)
    actor.SetMapper(mapper)
    look = actor.GetProperty()
    look.SetAmbient(AMBIENT)
    look.SetSpecular(SHINE / LIGHTS[0][1])
    look.SetSpecularPower(SHININESS / 2)
    return actor
