"""The benchmarks. A package, since pyarrow 17 installs a folder of this name that would win."""
