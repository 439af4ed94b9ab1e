"""Settings, variable names and errors: what every other layer agrees on."""
