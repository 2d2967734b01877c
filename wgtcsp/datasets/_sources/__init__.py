"""Where subjects come from: files, MOABB, Epochs in memory, the simulator."""
