"""A receiver's raw measurements, and the broadcast orbits that make ranges of them."""
