"""Tables on disk: reading them, turning them into tensors, and models that score them."""
