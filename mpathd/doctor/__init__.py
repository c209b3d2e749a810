"""The checks of `mpathd doctor`."""
