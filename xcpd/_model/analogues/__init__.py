"""Finding the past cases that resemble a new one."""
