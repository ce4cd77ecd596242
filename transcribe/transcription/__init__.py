"""A case as a sparse nonlinear programme; the errors of its answer; and the next mesh."""
