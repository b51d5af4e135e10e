"""Opens the inputs of `beamsketch check`: memory-mapped where the format allows, and otherwise read whole."""
