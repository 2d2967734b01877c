"""Named arrays, from NumPy and MATLAB, and the ways in which people lay them out."""
