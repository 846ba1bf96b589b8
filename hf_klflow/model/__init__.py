"""The model as transformers sees it: configuration, weights, objective, loading and saving."""
