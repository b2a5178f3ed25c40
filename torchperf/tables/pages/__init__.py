"""The page that tells how a campaign or a training run is doing, for people who do not train models."""
