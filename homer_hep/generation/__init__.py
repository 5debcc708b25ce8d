"""PYTHIA: cards, the history recorder and shards."""
