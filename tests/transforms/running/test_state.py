import numpy as np

import beam_sketches as bs
from beam_sketches.transforms.running.state import Replay, timed_record
from tests.support.beam_helpers import TEMPLATE, sketch_of


def test_a_gap_between_late_events_does_not_expire_a_live_key():
    records = np.array([(0, [0], [1], 1), (500, [0], [2], 1)], timed_record(1))
    replay = Replay(sketch_of([bs.Box(0, 4)]), 1000, records, life=100)
    replay.advance(1001)
    assert replay.sketch == sketch_of([bs.Box(0, 4), bs.Box(0, 1), bs.Box(0, 2)])
    replay.advance(1100)
    assert (replay.sketch, replay.last_event) == (TEMPLATE, None)
