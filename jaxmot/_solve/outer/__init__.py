"""The loop around the solver for smooth functions of whole marginals."""
