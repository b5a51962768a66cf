"""The solver kernel, written as an IR program."""
