"""The interactive HTML page of `rags report`."""
