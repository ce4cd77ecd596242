"""Differential evolution: a global search among step policies, by simulation alone."""
