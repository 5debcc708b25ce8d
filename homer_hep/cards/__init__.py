"""PYTHIA's settings: reading cards, checking them, and listing what they set."""
