"""What every run has: its settings as physics, its state, its memory, and a way to stop."""
