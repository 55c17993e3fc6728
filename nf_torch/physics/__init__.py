"""The array, its channels, and the front ends that measure them."""
