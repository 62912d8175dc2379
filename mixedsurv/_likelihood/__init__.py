"""Likelihoods, with their scores and Hessians."""
