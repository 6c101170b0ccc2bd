"""From a question to a factor graph of small terms."""
