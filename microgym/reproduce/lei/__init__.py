"""The experiments of Lei et al. 2019."""
