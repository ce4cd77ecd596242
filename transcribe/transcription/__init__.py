"""A problem becomes a sparse nonlinear programme, by multiple shooting or collocation."""
