"""What can be learnt about GPUs without one (`compiled`), and a check for those who have one."""
