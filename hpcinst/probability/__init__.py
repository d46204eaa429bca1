"""From instantons and from simulations to probabilities."""
