"""One user at a price: the backward induction, and the search for prices."""
