"""Whole generator records, from every file format that has them."""
