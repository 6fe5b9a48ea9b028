"""The searches behind `verify`, which share nothing with the methods or the judge."""
