"""The channel for peers that are reached over P_Mul: MULE, and P1 as in STANAG 4406 Annex E."""
