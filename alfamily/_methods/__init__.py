"""One file a method. A method knows nothing of pytrees, batches, devices or other methods."""
