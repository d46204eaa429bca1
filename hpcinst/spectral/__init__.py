"""Wavenumbers and pruned, distributed transforms."""
