"""Draws from the true posterior, with a fit as the guide: importance sampling, and HMC chains in lockstep."""
