"""A module for each utility of the band's width. `registry` lists them."""
