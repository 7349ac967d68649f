"""The solver `sl1qp`: smooth quantiles, minimised by an l1-penalty trust-region method."""
