"""Symbols, problems, grids, signals and policies, and their frozen numerical form."""
