"""What is learned of one site: a mixture of Gaussians, and a network that reads a spectrum off the pilots."""
