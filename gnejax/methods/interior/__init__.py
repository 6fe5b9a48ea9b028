"""The stages of a step of `Newton`."""
