"""Where the chains begin: seeds, and the cheap approximations that refine them."""
