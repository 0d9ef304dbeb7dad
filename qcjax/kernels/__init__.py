"""Fast kernels for big one-locus batches. They give what the plain engine gives, only sooner."""
