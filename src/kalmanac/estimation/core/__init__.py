"""What is traced: the two steps, the loop over rows, and the smoothers."""
