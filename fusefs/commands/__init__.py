"""Work on whole stores, which the command line, the daemon and Python share."""
