"""What every layer needs of torch and of the process."""
