"""What a user asks for: solves, sweeps, stability, prefactors and ensembles."""
