"""`Optimistic`, with its acquisition function, its confidence radii and its trial deployments."""
