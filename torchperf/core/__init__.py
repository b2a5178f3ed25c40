"""Samples, random streams, devices and plain networks: what every other package builds on."""
