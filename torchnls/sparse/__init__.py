"""The engine for graphs: many small factors, assembled into one sparse system."""
