"""Ranks, exchanges and devices: the only place that names MPI or CuPy."""
