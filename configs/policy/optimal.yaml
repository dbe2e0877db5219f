# The exact optimum, where the system has one. The keys of `solver` may stand here too.
name: optimal
