"""Settings, variable names and errors: what every other layer agrees on.

Start at `catalog`, whose sections are declared in `session`, `source`, `settings` and `upkeep`,
each with its defaults and checks. `terms` lists the terms of the variance equation, and `variables`
the arrays of a result. `version` and `build` name the code that made a result. Nothing here
computes, and all of it is quick to import.
"""
