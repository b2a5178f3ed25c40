"""What a campaign does when it is started, and when it is told rows or outcomes."""
