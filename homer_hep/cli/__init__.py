"""The commands, each a thin shell around one library function."""
