"""The default model in one variable: a smoothing spline, fitted by a Kalman smoother."""
