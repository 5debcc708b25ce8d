"""PYTHIA's string fragmentation, forwards and backwards."""
