"""Run a solve's `init` and iterations on the host, in native code, or in XLA.

Start at `dispatch.py`.
"""
