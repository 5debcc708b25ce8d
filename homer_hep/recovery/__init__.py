"""Recovering histories from ordinary event records."""
