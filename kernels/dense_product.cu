// out = M x: the inverse at the bottom of the coarse solve.
#include "reduce.cuh"

constexpr int LANES = THREADS / SLOTS;

KERNEL dense_product(
    Index count, Index columns, out_t* __restrict__ out, const matrix_t* __restrict__ matrix,
    const x_t* __restrict__ x
) {
    const int lane = threadIdx.x % LANES;
    FOR_EACH_BATCH(first, count) {
        const Index row = first + threadIdx.x / LANES;
        double sum[1] = {};
        if (row < count)
            for (Index k = lane; k < columns; k += LANES)
                sum[0] += matrix[row * columns + k] * x[k];
        reduce_lanes<Sum, LANES>(sum);
        if (row < count && lane == 0) out[row] = sum[0];
    }
}
