"""The daemon's side of a mount: starting it, talking to it and ending it."""
