"""Lei et al. 2019: a schedule layer and a dispatch layer for generation and reserve."""
