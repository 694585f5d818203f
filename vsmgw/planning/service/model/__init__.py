"""A layered service as a Markov reward model, after 5.3.4 of Niedermeier's thesis (2020)."""
