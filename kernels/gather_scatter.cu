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

// This block's share of a list. Each list is ordered by position, so the shares of all three lie
// in the same few elements, and the sectors that they have in common are fetched once.
struct Share {
    const Index first;
    const int count;
    DEVICE static Index start(Index length, unsigned block) {
        return Index(length * (double(block) / gridDim.x) + 0.5);
    }
    DEVICE Share(Index length)
        : first(start(length, blockIdx.x)), count(int(start(length, blockIdx.x + 1) - first)) {}
};

KERNEL gather_scatter(
    Index count, Index pair_count, Index quad_count, Index size, field_t* field,
    const pairs_t* __restrict__ pairs, const quads_t* __restrict__ quads,
    const starts_t* __restrict__ starts, const members_t* __restrict__ members
) {
    const Share twos(pair_count), fours(quad_count), others(count - pair_count - quad_count);
    for (int node = threadIdx.x; node < twos.count + fours.count + others.count; node += THREADS) {
        if (node < twos.count) {
            sum_copies<2>(field, size, pairs + 2 * (twos.first + node));
        } else if (node < twos.count + fours.count) {
            sum_copies<4>(field, size, quads + 4 * (fours.first + node - twos.count));
        } else {
            const Index group = others.first + node - twos.count - fours.count;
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
