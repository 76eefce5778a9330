"""Xu et al. 2021: adjustable robust dispatch of DC microgrids, solved by ADMM."""
