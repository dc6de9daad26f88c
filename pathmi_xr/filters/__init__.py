"""The filters, which find the marginal propensities along a path, and what they share."""
