"""The analog and the sampled-data feedback loop, and the distance between them."""
