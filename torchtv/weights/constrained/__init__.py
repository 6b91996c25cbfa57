"""Rules that hold the residual to the noise's size."""
