"""Derivatives and the Newton system: dense, sparse or matrix-free, behind one interface."""
