"""What every fit has around its method: the budget, the record, stalls, and the way it ends.

Nothing here knows which problem is solved. Start reading at `_guard`.
"""
