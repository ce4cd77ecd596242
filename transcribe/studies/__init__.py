"""Many solves of one problem: by several methods, for many cases, or for many draws at once."""
