"""Problems without entropy: solves at a shrinking epsilon, until the optimum is enclosed."""
