"""The charging schedule: when to charge each car, and which peak to stay under, with no solver.

Over the next 24 hours h, it looks for charging powers u[car, h] and a cap C on imports with least

    sum of price[h] u[car, h]  +  cost of covering imports above C  +  share * peak_price * C

where each car gets its need before it leaves, within its charger's and the links' limits. `share`
is the horizon's part of what is left of the month, since a higher peak serves the later days too.

It is a heuristic in three parts:

1. `charging.py`: for a given C, each car takes its cheapest hours that have room, the earliest
   departure first. What does not fit is spread over its stay, whatever the limits; the clearing
   of each step still holds them.
2. `peak.py`: C is found on a grid that is refined around the best point. Each window of a
   peak charge has a C of its own, and they are found in turn.
3. `bids.py`: the schedule becomes prices for this step. Each car bids for its charging, and imports
   above C cost more. A controller clears those with all other offers, and so may depart from it.

The caller fills `status`, `cars` and `stored_kwh` in each step. Whenever the schedule `is_due`, it
fills the forecasts in `hours` and `net_kw` and calls `make_schedule`. It then calls `make_bids`.
"""
