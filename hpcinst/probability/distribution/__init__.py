"""A whole distribution: plain runs for its core, and steered paths for its tails."""
