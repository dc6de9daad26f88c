"""The filters, one to a folder, and what they share."""
