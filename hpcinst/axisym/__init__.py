"""The serial solver for axisymmetric instantons in (r, z)."""
