"""From a record to observations: its noise, its faults, and what the instrument did to it."""
