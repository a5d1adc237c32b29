"""The default model in several variables: a quadratic plus a Gaussian process."""
