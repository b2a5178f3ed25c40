"""Logs of deployments: reading them, checking them, and finding whose outcomes they show."""
