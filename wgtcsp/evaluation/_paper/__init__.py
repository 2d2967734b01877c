"""Figure 4 and Table 6 of Moattari, Moradi and Boostani (2019)."""
