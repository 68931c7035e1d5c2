// The sum over the copies of each node. One thread has a whole node, so no atomic is needed.

template <int COPIES>
DEVICE void sum_copies(field_t* field, Index size, const int* members) {
    int places[COPIES];
    field_t sums[COMPONENTS] = {};
#pragma unroll
    for (int k = 0; k < COPIES; ++k) {
        places[k] = members[k];
#pragma unroll
        for (int c = 0; c < COMPONENTS; ++c) sums[c] += field[c * size + places[k]];
    }
#pragma unroll
    for (int k = 0; k < COPIES; ++k) {
#pragma unroll
        for (int c = 0; c < COMPONENTS; ++c) field[c * size + places[k]] = sums[c];
    }
}

KERNEL gather_scatter(
    Index count, Index pair_count, Index quad_count, Index size, field_t* field,
    const pairs_t* __restrict__ pairs, const quads_t* __restrict__ quads,
    const starts_t* __restrict__ starts, const members_t* __restrict__ members
) {
    FOR_EACH(node, count) {
        if (node < pair_count) {
            sum_copies<2>(field, size, pairs + 2 * node);
        } else if (node < pair_count + quad_count) {
            sum_copies<4>(field, size, quads + 4 * (node - pair_count));
        } else {
            const Index group = node - pair_count - quad_count;
            const int first = starts[group], end = starts[group + 1];
#pragma unroll
            for (int c = 0; c < COMPONENTS; ++c) {
                field_t sum = 0;
                for (int k = first; k < end; ++k) sum += field[c * size + members[k]];
                for (int k = first; k < end; ++k) field[c * size + members[k]] = sum;
            }
        }
    }
}
