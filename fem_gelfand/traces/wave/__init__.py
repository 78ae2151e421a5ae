"""From a wave record, in time or by frequency, to what the two stages use."""
