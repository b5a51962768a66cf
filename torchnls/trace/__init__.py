"""Record a call of the user's function, and confirm that a later call is the same."""
