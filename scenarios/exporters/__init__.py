"""Takes a dispatch back into the tool that its feeder came from."""
