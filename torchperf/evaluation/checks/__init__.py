"""The checks on users' modules and rows."""
