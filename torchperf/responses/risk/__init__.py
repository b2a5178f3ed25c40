"""The performative risk under a response, as a loss with confidence bounds."""
