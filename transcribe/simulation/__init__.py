"""A policy run on the true dynamics, by adaptive integration."""
