"""Functions on plain arrays: matrix functions, weights, resampling and control flow."""
