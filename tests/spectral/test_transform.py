import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import make_problem, relative

from hpcinst.errors import InputError
from hpcinst.flow import equations
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.parallel.kernels import subroutine
from hpcinst.parallel.simd import WIDEST, WIDTH
from hpcinst.spectral.decomposition import choose_process_grid
from hpcinst.spectral.fused import can_fuse
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.transform import Transform, load_field


@pytest.mark.parametrize(("n", "tile"), [(4, 8192), (9, 8192), (12, 40), (13, 300)])
def test_physical_values_equal_the_fourier_sum(n, tile):
    device = Cpu()
    device.tile, device.cache = tile, tile * 24
    grid = Grid(n, Group(), device)
    noise = np.random.default_rng(n).standard_normal((3, n, n, n))
    u_hat = grid.from_planes(n, lambda x: noise[:, x])
    kept = np.abs(np.fft.fftfreq(n, 1 / n)) <= (n - 1) // 3 + 0.1
    mask = kept[:, None, None] & kept[:, None] & kept
    expected = np.fft.ifftn(np.fft.fftn(noise, axes=(1, 2, 3)) * mask, axes=(1, 2, 3)).real
    found = Transform(grid, [equations.ADVECTION[1]]).to_physical(u_hat)
    assert relative(np.moveaxis(found, -1, 0), expected) < 1e-14


def test_threads_give_the_same_bits():
    values = []
    for threads in (1, 3):
        problem = make_problem(n=48, nt=2, duration=0.02, device=Cpu(threads=threads))
        values.append(problem.velocity_for(problem.space.random(0)).copy())
    assert np.array_equal(*values)


def test_a_step_allocates_no_arrays():
    problem = make_problem(n=24)
    u, stage = problem.grid.field(1), problem.grid.field(1)
    problem.heun.predict(0.1, u, stage, [])
    problem.heun.correct(0.1, u, stage, u, [])
    tracemalloc.start()
    problem.heun.predict(0.2, u, stage, [])
    problem.heun.correct(0.2, u, stage, u, [])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < u.nbytes / 8


def test_slabs_while_they_are_balanced_and_then_pencils():
    assert choose_process_grid(128, 32) == (32, 1)
    assert choose_process_grid(128, 256) == (16, 16)
    assert choose_process_grid(32, 4, "pencil") == (2, 2)
    with pytest.raises(InputError, match="use 4x1, 2x2, 1x4"):
        choose_process_grid(32, 4, (3, 1))


def test_too_many_ranks_names_counts_that_work():
    with pytest.raises(InputError, match=r"use 8, 9, 10, 12 ranks|use 9, 10, 12, 15 ranks"):
        choose_process_grid(8, 11)


@subroutine
def keep_products(m, l, hat, slot, out):
    for field in range(5):
        out[m, field, l] = hat[slot[m], field, l]


@pytest.mark.parametrize(
    ("n", "precision", "fuses"),
    [
        *((n, "double", True) for n in (8, 9, 10, 14, 15, 20, 24, 25, 27, 32, 48, 50)),
        *((n, "double", False) for n in (9, 24)),
        (24, "single", True),
    ],
)
def test_products_equal_those_by_numpy(n, precision, fuses):
    device = Cpu(precision)
    device.fuses, device.tile = fuses, 1000
    grid = Grid(n, Group(), device)
    assert can_fuse(grid, 3) == (fuses and n != 14)
    noise = np.random.default_rng(n).standard_normal((3, n, n, n))
    u_hat = grid.from_planes(n, lambda x: noise[:, x])
    spectrum = np.zeros((3, n, n, n // 2 + 1), complex)
    spectrum[:, grid.kx, grid.ky, : grid.depth] = u_hat.transpose(1, 0, 2)
    u, v, w = np.fft.irfftn(spectrum, (n, n, n), (1, 2, 3), norm="forward")
    products = [u * u - w * w, v * v - w * w, u * v, u * w, v * w]
    expected = np.fft.rfftn(products, axes=(1, 2, 3), norm="forward")

    transform = Transform(grid, [equations.ADVECTION[1]])
    found = device.zeros((grid.lines, 5, grid.depth), device.complex)
    for field in (np.full_like(u_hat, np.nan), u_hat):  # An overflow must leave nothing behind.
        loads = [(load_field, 0, device.from_host(field, device.complex))]
        transform.apply(equations.ADVECTION[1], loads, [(keep_products, found)])
    error = relative(found.transpose(1, 0, 2), expected[:, grid.kx, grid.ky, : grid.depth])
    assert error < 10 * np.finfo(device.real).eps


def test_narrow_registers_give_the_same_products():
    if WIDTH < WIDEST:
        pytest.skip("the other tests already use them on this processor")
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    case = f"{__file__}::test_products_equal_those_by_numpy[20-double-True]"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", case]
    run = subprocess.run(command, env=os.environ | generic, capture_output=True, timeout=200)
    assert b"1 passed" in run.stdout
