"""Long runs: accuracy, speed and the paper's experiments."""
