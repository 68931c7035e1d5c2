// out = scale M x + base. Several lanes share a row, so that its entries are read side by side.
#include "reduce.cuh"

constexpr int LANES = THREADS / SLOTS;

KERNEL sparse_product(
    Index count, out_t* out, const x_t* __restrict__ x, const base_t* base,
    const targets_t* __restrict__ targets, const starts_t* __restrict__ starts,
    const columns_t* __restrict__ columns, const values_t* __restrict__ values, double scale,
    const double* numbers
) {
    scale = NUMBER(scale);
    const int lane = threadIdx.x % LANES;
    FOR_EACH_BATCH(first, count) {
        const Index row = first + threadIdx.x / LANES;
        double sum[1] = {};
        if (row < count)
            for (int k = starts[row] + lane; k < starts[row + 1]; k += LANES)
                sum[0] += values[k] * x[columns[k]];
        reduce_lanes<Sum, LANES>(sum);
        if (row < count && lane == 0) {
            const Index target = has_targets ? Index(targets[row]) : row;
            out[target] = has_base ? scale * sum[0] + base[target] : scale * sum[0];
        }
    }
}
