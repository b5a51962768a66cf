"""The iteration for any smooth cost, and its step rules."""
