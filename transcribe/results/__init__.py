"""What a solve returns, in the user's names and units."""
