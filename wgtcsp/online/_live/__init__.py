"""Sliding a model over a continuous signal, from a file or from Lab Streaming Layer."""
