"""What the filters share that sum up a belief in a few numbers and step those through time.

Such a filter brings a `Family` for each observer. Here are the closure of the moments, the tapes of
a step, the loop that runs 32 paths side by side, and the audit that says when to doubt the result.
"""
