"""The whole distribution of an observable: plain runs for its core, and steered paths for its tails."""
