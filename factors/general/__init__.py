"""Models that suit any kind of variable: priors, and the residuals and operations of general-purpose families."""
