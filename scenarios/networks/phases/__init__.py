"""AC flow on a feeder whose phases differ."""
