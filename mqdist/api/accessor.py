"""Queries on kernel cubes."""
