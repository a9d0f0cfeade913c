"""A dispatch as an OpenDSS script, and its replay in OpenDSS."""
