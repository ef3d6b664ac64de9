"""Measures of spread that a few outliers cannot move."""

# The deviation of Gaussian noise over the median of its absolute values.
DEVIATION_PER_MEDIAN = 1.48
