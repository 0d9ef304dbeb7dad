"""The words that arguments choose from. They are here so that a config is checked without JAX."""

CLOCKS = ("generations", "paper")
QUEENS = ("AA", "Aa", "aa")
# What users call the two loci, in order.
LOCI = ("control", "worker")
ALLELES = ("resident", "mutant")
PRECISIONS = ("float64", "float32")
SHAPES = ("increasing", "decreasing", "concave", "convex")
