"""The densities of z, the kick and the flavours, their ratios, and the rule for jets. No file is read here."""
