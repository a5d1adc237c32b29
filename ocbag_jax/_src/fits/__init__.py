"""Models of the mean, with a folder for each."""
