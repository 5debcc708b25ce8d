"""Pure numerics: no file is read or written here."""
