"""The objective (9a), which only the substation's agent knows: a band's width, or its revenue."""
