"""Stage 1: check the images and measure their background, noise and support."""
