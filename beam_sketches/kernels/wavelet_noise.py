"""The unbiased estimate of a range sum, and the spread of its noise."""

import numpy as np

from beam_sketches.kernels.haar import MAX_TERMS
from beam_sketches.kernels.jit import jit
from beam_sketches.kernels.wavelet_tables import (
    SECOND_ROW,
    THIRD_ROW,
    Floats,
    Ints,
    Plan,
    expand_box,
    median_of_three,
    new_leading_terms,
    new_terms,
    read_row,
)


@jit
def unbiased_sums(counters: Floats, plan: Plan, noise: Floats, lo: Ints, hi: Ints) -> Floats:
    """Each box's sum, its noise's variance and fourth cumulant, and the size of its terms.

    `noise[t]` holds one over table t's support, and the variance and fourth cumulant of a reading.
    """
    leading, last = new_leading_terms(plan.bits), new_terms(MAX_TERMS)
    tables, spots = plan.tables, plan.positions[-1]
    answers = np.empty((4, len(lo)))
    for row in range(len(lo)):
        count, length = expand_box(lo, hi, row, 1.0, plan, leading, last)
        total = variance = cumulant = magnitude = 0.0
        for entry in range(np.uint64(count)):
            for term in range(np.uint64(length)):
                level = np.uint64(last.table[term])
                table = np.uint64(leading.table[entry]) + level
                offset, width = np.uint64(tables[table, 0]), np.uint64(tables[table, 1])
                word = leading.word[entry] * last.word[term]
                if tables[table, 2] == 0:
                    spot = leading.position[entry] * spots[level] + last.position[term]
                    reading = counters[offset + np.uint64(spot)]
                else:
                    reading = read_row(counters, offset, width, word)
                if tables[table, 2] == 3:
                    second = read_row(counters, offset + width, width, word * SECOND_ROW)
                    third = read_row(counters, offset + width + width, width, word * THIRD_ROW)
                    reading = median_of_three(reading, second, third)
                share = leading.value[entry] * last.value[term] * noise[table, 0]
                total += share * reading
                magnitude += abs(share * reading)
                variance += share * share * noise[table, 1]
                cumulant += (share * share) ** 2 * noise[table, 2]
        answers[0, row], answers[1, row] = total, variance
        answers[2, row], answers[3, row] = cumulant, magnitude
    return answers
