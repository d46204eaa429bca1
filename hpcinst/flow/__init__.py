"""The Navier-Stokes control problem: equations, forcing, observables and stepping."""
