// The whole sums of nodes that other ranks hold too, added in the same order on every rank.

KERNEL unpack(
    Index count, Index size, field_t* __restrict__ field, const buffer_t* __restrict__ buffer,
    const starts_t* __restrict__ starts, const members_t* __restrict__ members,
    const term_starts_t* __restrict__ term_starts, const terms_t* __restrict__ terms
) {
    FOR_EACH(node, count) {
        double sums[COMPONENTS] = {};
        for (int k = term_starts[node]; k < term_starts[node + 1]; ++k) {
#pragma unroll
            for (int c = 0; c < COMPONENTS; ++c)
                sums[c] += buffer[Index(terms[k]) * COMPONENTS + c];
        }
        for (int k = starts[node]; k < starts[node + 1]; ++k) {
#pragma unroll
            for (int c = 0; c < COMPONENTS; ++c) field[c * size + members[k]] = sums[c];
        }
    }
}
