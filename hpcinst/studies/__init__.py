"""The recipe of each command. None imports another."""
