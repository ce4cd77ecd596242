"""The solvers that a transcribed problem is handed to."""
