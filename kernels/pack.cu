// This rank's part of the sums of nodes that other ranks hold too.

KERNEL pack(
    Index count, Index size, buffer_t* __restrict__ buffer, const field_t* __restrict__ field,
    const starts_t* __restrict__ starts, const members_t* __restrict__ members,
    const nodes_t* __restrict__ nodes
) {
    FOR_EACH(slot, count) {
        double sums[COMPONENTS] = {};
        for (int k = starts[nodes[slot]]; k < starts[nodes[slot] + 1]; ++k) {
#pragma unroll
            for (int c = 0; c < COMPONENTS; ++c) sums[c] += field[c * size + members[k]];
        }
#pragma unroll
        for (int c = 0; c < COMPONENTS; ++c) buffer[slot * COMPONENTS + c] = sums[c];
    }
}
