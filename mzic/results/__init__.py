"""What a fit can say without its data: coefficients, effects, tests, sensitivity, and the saved file."""
