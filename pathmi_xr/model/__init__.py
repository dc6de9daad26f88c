"""The model layer: `Network`, its readers and its checks."""
