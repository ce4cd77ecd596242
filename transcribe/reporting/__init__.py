"""Results for people: text and plots."""
