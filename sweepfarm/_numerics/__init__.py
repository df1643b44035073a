"""Compiler options, random streams, vector maths and solvers, for the kernels above."""
