"""Constrained minimisation and eigenvalues. Knows vectors and an inner product, no fluids."""
