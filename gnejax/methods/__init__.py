"""One file per method, behind the protocol in `base`, and the parts that they share."""
