"""The paper's model: a quadratic, fitted by generalised least squares."""
