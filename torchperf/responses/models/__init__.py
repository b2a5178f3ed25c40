"""What people do when a model is deployed: rows in, weighted rows out."""
