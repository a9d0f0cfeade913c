"""A bus's linear model of an unbalanced feeder, which each stopping check makes anew."""
