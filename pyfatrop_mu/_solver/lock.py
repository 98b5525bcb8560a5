"""CasADi's symbolic work is not thread-safe, so one thread at a time sets a solver up."""

import os
import threading

SET_UP_LOCK = threading.RLock()
# A child that was forked while another thread held the lock could never take it.
os.register_at_fork(
    before=SET_UP_LOCK.acquire,
    after_in_parent=SET_UP_LOCK.release,
    after_in_child=SET_UP_LOCK.release,
)
