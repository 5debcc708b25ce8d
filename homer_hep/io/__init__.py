"""Files: ROOT trees, text and TOML, provenance, and writing without loss."""
