"""The training objective, the bound on the likelihood, and the likelihood of lanes."""
