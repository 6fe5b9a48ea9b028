"""Rewrite a traced program into the forms that XLA emits best inside a CPU kernel."""
