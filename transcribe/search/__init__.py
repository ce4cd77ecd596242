"""From a case to its best verified answer: starts, strategies, refinement and diagnosis."""
