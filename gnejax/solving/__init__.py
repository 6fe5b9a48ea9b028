"""One lane's solve, as pure functions: the loop, its stages and its derivatives."""
