"""The renderers for an NVIDIA GPU, on which all the calls under a `vmap` are one kernel.

Start at `renderer.py`.
"""
