"""One file for each command, each defining `command`."""
