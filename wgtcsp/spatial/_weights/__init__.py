"""The objectives of the trial weights, and the search that minimises them."""
