"""What is solved: the unknowns, the data, the batch and the residual function."""
