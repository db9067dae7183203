"""Message passing: marginals, expectations and samples of a plan given by its potentials."""
