"""Every shipped weight and fitted table is made here: by a recipe, on one loop and one loader."""

# Here, where the command line can read it without importing torch.
DENOISING_SHARE = 0.24
