"""What the MPCs hold back against forecast errors and outages.

No reserve has a fixed size. Each is priced at the chance that it is needed, from the forecast's
own distribution or the outage rate, times what a miss would cost. The problem then holds as much
as pays, as a market does under an operating reserve demand curve.
"""
