"""The capacity of the channel from a parameter to what is observed."""
