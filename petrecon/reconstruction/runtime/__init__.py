"""Where the work is done: the loop, checkpoints, memory and clusters."""
