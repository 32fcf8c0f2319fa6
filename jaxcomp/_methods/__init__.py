"""One-step methods. A method knows nothing of loops, saving or step size control."""
