"""The methods of Yang et al. (docs/dipole.md): a fix from each epoch, and filters over those fixes."""
