"""Compiling a program for a CPU as one function, in place of a kernel for each fusion."""
