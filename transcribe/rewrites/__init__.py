"""Transformations that give the optimiser a plainer problem, each with its way back."""
