"""Models with up to 100,000 latents."""
