"""Opens the inputs of `beamsketch check`: mapped where the format allows, and else read whole."""
