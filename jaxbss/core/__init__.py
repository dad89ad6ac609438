"""A spatial model joined to a source model: the loop, the starts and the recipes."""
