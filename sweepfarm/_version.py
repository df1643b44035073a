__version__ = "0.2.0"

# Rises by one whenever a built-in study's result version does. The stored results of a user's
# study that calls sweepfarm depend on it.
RESULTS_VERSION = 29
